"""A user's formula with its derivative, perhaps with parameters still to fill in."""

from collections.abc import Mapping
from functools import lru_cache, partial

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt.expressions.graph import Graph
from commonwatt.expressions.parser import Vocabulary, parse
from commonwatt.expressions.tape import Tape
from commonwatt.series import Floats


class Expression:
    """A formula of one variable. `value(x)` computes it, and `slope(x)` its exact right
    derivative."""

    def __init__(self, text: str, variable: str) -> None:
        self.text, self.variable = text, variable
        graph = Graph()
        root = parse(text, variable, graph)
        self.value = graph.tape(root)
        try:
            self.slope = graph.tape(graph.derivative(root))
        except (ArithmeticError, ValueError):
            raise InputError(
                f"{quoted(text)} has no slope: it divides by zero, overflows, or raises a "
                f"negative number to a power of {variable}. Correct its numbers."
            ) from None
        self._switches = [graph.tape(switch) for switch in graph.switches(root)]

    def corners(self, grid: Floats) -> list[float]:
        """The points within the grid where a min or max changes sides, in order."""
        corners = set()
        for switch in self._switches:
            positive = switch.over(grid) > 0
            # More flips than this are rounding noise between two equal operands.
            for cell in np.flatnonzero(positive[1:] != positive[:-1])[:8]:
                low, high = float(grid[cell]), float(grid[cell + 1])
                if low == 0 == switch(0.0):
                    continue  # the operands start level; nothing lies to the left
                while low < (middle := (low + high) / 2) < high:
                    if (switch(middle) > 0) == positive[cell]:
                        low = middle
                    else:
                        high = middle
                corners.add(low if switch(low) == 0 else high)
        return sorted(corners)


Parameters = Mapping[str, float | Floats]


class Template:
    """A formula whose parameters get their values later: one for all, or an array of them."""

    def __init__(self, text: str, variable: str, names: tuple[str, ...]) -> None:
        self._graph = graph = Graph()
        self._names = names
        leaves = {name: partial(graph.parameter, index) for index, name in enumerate(names)}
        self._value = parse(text, variable, graph, Vocabulary({}, {}, leaves))
        try:
            self._slope = graph.derivative(self._value)
        except (ArithmeticError, ValueError):
            raise InputError(f"{quoted(text)} has no slope. Correct its numbers.") from None

    def value(self, parameters: Parameters) -> Tape:
        """The formula with these parameters."""
        return self._tape(self._value, parameters)

    def slope(self, parameters: Parameters) -> Tape:
        """Its derivative with these parameters."""
        return self._tape(self._slope, parameters)

    def _tape(self, root: int, parameters: Parameters) -> Tape:
        return self._graph.tape(root, [parameters[name] for name in self._names]).folded()


@lru_cache(64)
def template(text: str, variable: str, names: tuple[str, ...]) -> Template:
    """A Template, parsed only once."""
    return Template(text, variable, names)
