"""Any customers' valuations, as arrays with one entry for each."""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from commonwatt.economics.quote import Quote
from commonwatt.economics.rules import Game
from commonwatt.expressions.operations import Floats, Indices
from customer_agent.fleet.crossings import Amounts, crossings, pick
from customer_agent.fleet.curves import Curves, by_shape
from customer_agent.valuations.valuation import Valuation

_BLOCK = 32_768  # entries whose arrays stay in the processor's cache


class Fleet:
    def __init__(self, groups: Iterable[tuple[Indices, Curves]]) -> None:
        self._groups = [block for group in groups for block in _in_blocks(*group)]
        self.size = sum(len(positions) for positions, _ in self._groups)
        self.least, self.most = np.empty((2, self.size))
        for positions, curves in self._groups:
            self.least[positions], self.most[positions] = curves.least, curves.most

    @classmethod
    def of(cls, valuations: Sequence[Valuation]) -> Self:
        return cls(by_shape(valuations))

    @classmethod
    def joined(cls, fleets: Sequence["Fleet"]) -> Self:
        offsets = np.cumsum([0, *(fleet.size for fleet in fleets)])
        pairs = zip(offsets, fleets, strict=False)
        return cls((at + offset, curves) for offset, each in pairs for at, curves in each._groups)

    def among(self, present: np.typing.NDArray[np.bool_]) -> "Fleet":
        places = np.cumsum(present) - 1
        kept = ((at, curves, np.flatnonzero(present[at])) for at, curves in self._groups)
        return Fleet(
            (places[at[some]], curves.take(some)) for at, curves, some in kept if len(some)
        )

    def only_valuation(self) -> Valuation:
        """Of a fleet with one entry."""
        ((_, curves),) = self._groups
        return Valuation(
            curves.value.only(), curves.slope.only(), float(self.least[0]), float(self.most[0])
        )

    def blocks(self) -> Iterable[tuple[Indices, "Fleet"]]:
        """For long work that treats each entry apart."""
        return ((at, Fleet([(np.arange(len(at)), curves)])) for at, curves in self._groups)

    def values(self, q: Floats) -> Floats:
        results = np.empty_like(q)
        for positions, curves in self._groups:
            results[positions] = curves.value.over(q[positions])
        return results

    def slopes(self, q: Floats) -> Floats:
        results = np.empty_like(q)
        for positions, curves in self._groups:
            results[positions] = curves.slope.over(q[positions])
        return results

    def last_slopes(self) -> Floats:
        return self.slopes(np.nextafter(self.most, self.least))

    def demands(self, game: Game, quote: Quote, markup: float = 1.0) -> Floats:
        """For each customer, the least q whose marginal value is no more than its charge."""
        base, tilt = quote.line(game)
        return self.demands_at(markup * base, markup * tilt)

    def demands_at(self, base: Amounts, tilt: Amounts) -> Floats:
        """The same, for the charge base + tilt·q."""
        results = np.empty(self.size)
        for positions, curves in self._groups:
            results[positions] = crossings(curves, pick(base, positions), pick(tilt, positions))
        return results


def _in_blocks(positions: Indices, curves: Curves) -> Iterable[tuple[Indices, Curves]]:
    if len(positions) <= _BLOCK:
        return [(positions, curves)]
    blocks = np.array_split(np.arange(len(positions)), -(-len(positions) // _BLOCK))
    return [(positions[block], curves.take(block)) for block in blocks]
