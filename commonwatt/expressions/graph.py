"""A formula as a graph of operations, and its exact derivative in the same graph."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from commonwatt.expressions.tape import ON_FLOATS, Step, Tape
from commonwatt.series import Floats

VARIABLE, ZERO, ONE = 0, 1, 2


class Term(NamedTuple):
    """One node of a graph."""

    operation: str
    operands: tuple[int, ...] = ()
    value: float = 0.0


class Graph:
    """Builds formulas and their derivatives.

    Nodes are known by index. Operands precede their users, and equal nodes are shared,
    so a derivative is only a few times larger than its formula.
    """

    def __init__(self) -> None:
        self._nodes: list[Term] = []
        self._index: dict[Term, int] = {}
        for node in (Term("variable"), Term("constant", (), 0.0), Term("constant", (), 1.0)):
            self._add(node)

    def constant(self, value: float) -> int:
        """The node of a number."""
        return self._add(Term("constant", (), value + 0.0))

    def parameter(self, number: int) -> int:
        """A constant whose value is given only with the tape."""
        return self._add(Term("parameter", (), number))

    def apply(self, operation: str, *operands: int) -> int:
        """The node of an operation.

        Raises ArithmeticError or ValueError if constant operands give no finite number.
        """
        nodes = [self._nodes[operand] for operand in operands]
        if any(node.operation != "constant" for node in nodes):
            return self._add(Term(operation, operands))
        value = ON_FLOATS[operation](*(node.value for node in nodes))
        if not math.isfinite(value):
            raise OverflowError
        return self.constant(value)

    def derivative(self, root: int) -> int:
        """The derivative from the right, which exists at a kink too."""
        slopes: dict[int, int] = {}
        for index in self._needed_by(root):
            operands = self._nodes[index].operands
            inner = [slopes[operand] for operand in operands]
            if all(slope == ZERO for slope in inner):
                slopes[index] = ONE if index == VARIABLE else ZERO
            elif len(operands) == 1:
                slopes[index] = self._times(self._outer_slope(index), inner[0])
            else:
                slopes[index] = self._binary_slope(index, *inner)
        return slopes[root]

    def switches(self, root: int) -> list[int]:
        """For each min and max, a node whose sign tells which operand is in force."""
        nodes = [self._nodes[index] for index in self._needed_by(root)]
        return [self.apply("-", *n.operands) for n in nodes if n.operation in ("min", "max")]

    def tape(self, root: int, parameters: Sequence[float | Floats] = ()) -> Tape:
        """The steps that compute one node."""
        needed = self._needed_by(root)
        constants = [i for i in needed if self._nodes[i].operation in ("constant", "parameter")]
        computed = [i for i in needed if self._nodes[i].operands]
        register = {node: slot for slot, node in enumerate([VARIABLE, *constants, *computed])}
        steps = tuple(
            Step(self._nodes[i].operation, *(register[each] for each in self._nodes[i].operands))
            for i in computed
        )
        leaves = (self._nodes[i] for i in constants)
        values = (
            n.value if n.operation == "constant" else parameters[int(n.value)] for n in leaves
        )
        return Tape(steps, tuple(values))

    def _add(self, node: Term) -> int:
        if node not in self._index:
            self._index[node] = len(self._nodes)
            self._nodes.append(node)
        return self._index[node]

    def _needed_by(self, root: int) -> list[int]:
        needed = {root}
        for index in range(root, -1, -1):
            if index in needed:
                needed.update(self._nodes[index].operands)
        return sorted(needed)

    def _outer_slope(self, index: int) -> int:
        operation, (a,), _ = self._nodes[index]
        match operation:
            case "neg":
                return self.constant(-1.0)
            case "log":
                return self._over(ONE, a)
            case "log1p":
                return self._over(ONE, self._plus(ONE, a))
            case "exp":
                return index
            case "sqrt":
                return self._over(self.constant(0.5), index)
            case "atan":
                return self._over(ONE, self._plus(ONE, self.apply("^", a, self.constant(2.0))))
        # tanh. The textbook 1 − tanh² loses all its digits as the curve saturates.
        return self.apply("^", self.apply("cosh", a), self.constant(-2.0))

    def _binary_slope(self, index: int, da: int, db: int) -> int:
        operation, (a, b), _ = self._nodes[index]
        match operation:
            case "+":
                return self._plus(da, db)
            case "-":
                return self._minus(da, db)
            case "*":
                return self._plus(self._times(da, b), self._times(a, db))
            case "/":
                return self._over(self._minus(da, self._times(index, db)), b)
            case "^":
                return self._plus(self._power_rule(a, b, da), self._exponent_rule(index, a, db))
        a_wins, b_wins = self.apply("-", a, b), self.apply("-", b, a)
        if operation == "min":
            a_wins, b_wins = b_wins, a_wins
        apart = self._plus(
            self.apply("if_positive", a_wins, da), self.apply("if_positive", b_wins, db)
        )
        return self._plus(apart, self.apply("if_zero", a_wins, self.apply(operation, da, db)))

    def _power_rule(self, base: int, exponent: int, base_slope: int) -> int:
        if ZERO in (base_slope, exponent):
            return ZERO
        lowered = self._minus(exponent, ONE)
        power = base if lowered == ONE else self.apply("^", base, lowered)
        return self._times(self._times(exponent, power), base_slope)

    def _exponent_rule(self, power: int, base: int, exponent_slope: int) -> int:
        if ZERO in (exponent_slope, base):
            return ZERO
        return self._times(self._times(power, self.apply("log", base)), exponent_slope)

    # These drop zero terms outright, so that 0 × ∞ never turns a slope into NaN.
    def _plus(self, a: int, b: int) -> int:
        return b if a == ZERO else a if b == ZERO else self.apply("+", a, b)

    def _minus(self, a: int, b: int) -> int:
        return a if b == ZERO else self.apply("-", a, b)

    def _times(self, a: int, b: int) -> int:
        if ZERO in (a, b):
            return ZERO
        return b if a == ONE else a if b == ONE else self.apply("*", a, b)

    def _over(self, a: int, b: int) -> int:
        return ZERO if a == ZERO else self.apply("/", a, b)
