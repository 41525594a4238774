"""Valuations of one shape, evaluated together."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from commonwatt.expressions.operations import Floats, Indices
from commonwatt.expressions.tape import Tape, stack
from customer_agent.valuations.valuation import Valuation


class OneByOne:
    """Tables and Python, which have no formula to share."""

    def __init__(self, functions: Sequence[Callable[[float], float]]) -> None:
        self._functions = functions

    def over(self, xs: Floats) -> Floats:
        return np.array([f(x) for f, x in zip(self._functions, xs.tolist(), strict=True)], float)

    def only(self) -> Callable[[float], float]:
        return self._functions[0]

    def take(self, indices: Indices) -> "OneByOne":
        return OneByOne([self._functions[index] for index in indices])


Curve = Tape | OneByOne


@dataclass(frozen=True)
class Curves:
    value: Curve
    slope: Curve
    least: Floats
    most: Floats

    @cached_property
    def first_slopes(self) -> Floats:
        return self.slope.over(self.least)

    @cached_property
    def last_slopes(self) -> Floats:
        return self.slope.over(np.nextafter(self.most, self.least))

    def take(self, indices: Indices) -> "Curves":
        curves = self.value.take(indices), self.slope.take(indices)
        return Curves(*curves, self.least[indices], self.most[indices])


def by_shape(valuations: Sequence[Valuation]) -> Iterator[tuple[Indices, Curves]]:
    """Groups of valuations that differ only in their numbers, each with their positions."""
    groups: dict[object, list[int]] = {}
    for position, each in enumerate(valuations):
        shape = None
        if isinstance(each.value, Tape) and isinstance(each.slope, Tape):
            shape = each.value.shape, each.slope.shape
        groups.setdefault(shape, []).append(position)
    for positions in groups.values():
        members = [valuations[position] for position in positions]
        limits = np.array([(each.least, each.most) for each in members]).T + 0.0
        value, slope = _together([m.value for m in members]), _together([m.slope for m in members])
        yield np.array(positions), Curves(value, slope, *np.ascontiguousarray(limits))


def _together(functions: Sequence[Callable[[float], float]]) -> Curve:
    tapes = [each for each in functions if isinstance(each, Tape)]
    alike = len(tapes) == len(functions) and len({tape.shape for tape in tapes}) == 1
    return stack(tapes) if alike else OneByOne(functions)
