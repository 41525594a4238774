"""A formula as a list of steps, to evaluate or invert it for one number or for an array."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from commonwatt.series import Floats, Indices

# Fast, but these raise where the array versions give an infinity or NaN.
ON_FLOATS: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "neg": operator.neg,
    "log": math.log,
    "log1p": math.log1p,
    "exp": math.exp,
    "sqrt": math.sqrt,
    "tanh": math.tanh,
    "cosh": math.cosh,
    "atan": math.atan,
    "min": min,
    "max": max,
    "if_positive": lambda test, value: value if test > 0 else 0.0,
    "if_zero": lambda test, value: value if test == 0 else 0.0,
}

ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "neg": np.negative,
    "log": np.log,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "tanh": np.tanh,
    "cosh": np.cosh,
    "atan": np.arctan,
    "min": np.minimum,
    "max": np.maximum,
    "if_positive": lambda test, value: np.where(test > 0, value, 0.0),
    "if_zero": lambda test, value: np.where(test == 0, value, 0.0),
}


_BESIDE_ZERO = 1e-100
_JITTER = 1e-12  # thousands of times one rounding error


class Step(NamedTuple):
    """One operation, on the registers with these indices."""

    operation: str
    left: int
    right: int | None = None

    @property
    def operands(self) -> tuple[int, ...]:
        """The one or two registers that it reads."""
        return (self.left,) if self.right is None else (self.left, self.right)


class Tape:
    """A formula that is ready to evaluate.

    Registers hold the variable, the constants, then each step's result. The last is the value.

    Evaluation never raises. At an isolated 0/0 or 0 × ∞ it gives the limit; elsewhere NaN.
    """

    def __init__(self, steps: tuple[Step, ...], constants: Sequence[float | Floats]) -> None:
        self.steps = steps
        self.constants = constants
        self._float_steps = [(ON_FLOATS[name], left, right) for name, left, right in steps]

    def __call__(self, x: float) -> float:
        registers: list[Any] = [float(x), *self.constants]  # numpy's would warn, not raise
        try:
            for function, left, right in self._float_steps:
                if right is None:
                    registers.append(function(registers[left]))
                else:
                    registers.append(function(registers[left], registers[right]))
            value: float = registers[-1]
        except (ArithmeticError, ValueError):
            value = math.nan
        return float(self.over(np.array([x]))[0]) if math.isnan(value) else value

    @property
    def shape(self) -> tuple[tuple[Step, ...], int]:
        """What is equal for tapes that differ only in their numbers."""
        return self.steps, len(self.constants)

    def take(self, indices: Indices) -> "Tape":
        """Of a tape with arrays for constants, the one with only these entries."""
        constants = [c[indices] if isinstance(c, np.ndarray) else c for c in self.constants]
        return Tape(self.steps, constants)

    def only(self) -> "Tape":
        """A tape with one entry, as one that takes and gives plain numbers."""
        return Tape(self.steps, [float(np.ravel(each)[0]) for each in self.constants])

    def folded(self) -> "Tape":
        """The same formula, with every step that does not depend on the variable done now."""
        values: dict[int, Any] = dict(enumerate(self.constants, start=1))
        varying: dict[int, Step] = {}
        for register, step in enumerate(self.steps, start=len(values) + 1):
            if not all(each in values for each in step.operands):
                varying[register] = step
                continue
            with np.errstate(all="ignore"):
                value = ON_ARRAYS[step.operation](*(values[each] for each in step.operands))
            values[register] = value if np.ndim(value) else float(value)
        if not varying:
            return Tape((), [values[max(values)]]) if values else self
        kept = sorted({each for step in varying.values() for each in step.operands} & values.keys())
        moved = {old: new for new, old in enumerate([0, *kept, *varying])}
        steps = (Step(s.operation, *(moved[each] for each in s.operands)) for s in varying.values())
        return Tape(tuple(steps), [values[each] for each in kept])

    def over(self, xs: Floats) -> Floats:
        """The value at each of these points."""
        values = self._run(xs)
        for direction in (math.inf, 0.0):
            undefined = np.isnan(values)
            if not undefined.any():
                break
            beside = np.maximum(np.nextafter(xs, direction), _BESIDE_ZERO)
            values = np.where(undefined, self._run(beside), values)
        return values

    def noise(self, xs: Floats) -> Floats:
        """A generous bound on rounding error, found by shaking every intermediate result."""
        with np.errstate(all="ignore"):
            shaken = self._run(np.tile(xs, (4, 1)), np.random.default_rng(0))
            largest: Floats = abs(shaken - self.over(xs)).max(axis=0)
        return np.nan_to_num(largest, nan=0.0, posinf=0.0)

    def _run(self, xs: Floats, random: np.random.Generator | None = None) -> Floats:
        registers: list[Any] = [xs, *self.constants]
        with np.errstate(all="ignore"):
            for name, left, right in self.steps:
                operands = [registers[slot] for slot in (left, right) if slot is not None]
                result = ON_ARRAYS[name](*operands)
                if random is not None:
                    result = result * (1 + random.uniform(-_JITTER, _JITTER, xs.shape))
                registers.append(result)
        values: Floats = registers[-1]
        if not self.steps or np.shape(values) != xs.shape:
            values = values + np.zeros_like(xs)
        return values


def stack(tapes: Sequence[Tape]) -> Tape:
    """One tape for several of one shape, with an entry for each."""
    columns = np.array([tape.constants for tape in tapes]).T
    return Tape(tapes[0].steps, list(np.ascontiguousarray(columns)))


# The operand that gives the result y, beside the other operand c. Bases are taken as positive.
_FOR_LEFT: dict[str, Callable[..., Any]] = {
    "+": np.subtract,
    "-": np.add,
    "*": np.divide,
    "/": np.multiply,
    "^": lambda y, c: np.power(y, 1 / c),
    "neg": np.negative,
    "log": np.exp,
    "log1p": np.expm1,
    "exp": np.log,
    "sqrt": np.square,
    "cosh": np.arccosh,
}
_FOR_RIGHT: dict[str, Callable[..., Any]] = {
    "+": np.subtract,
    "-": lambda y, c: c - y,
    "*": np.divide,
    "/": lambda y, c: c / y,
    "^": lambda y, c: np.log(y) / np.log(c),
}


def undo(tape: Tape, results: Floats) -> Floats | None:
    """Guess the inputs that give these results. The guess may be on the wrong branch, or NaN.

    None if the tape, which must be `folded`, is not one chain from the variable to its result.
    """
    known = len(tape.constants)
    register = known + len(tape.steps)
    with np.errstate(all="ignore"):
        while register > known:
            name, left, right = tape.steps[register - known - 1]
            if right is None and name in _FOR_LEFT:
                results, register = _FOR_LEFT[name](results), left
            elif right and right <= known and name in _FOR_LEFT:
                other = np.asarray(tape.constants[right - 1])
                results, register = _FOR_LEFT[name](results, other), left
            elif right is not None and 0 < left <= known and name in _FOR_RIGHT:
                results, register = _FOR_RIGHT[name](results, tape.constants[left - 1]), right
            else:
                return None
    return results if register == 0 else None
