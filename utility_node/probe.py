"""The utility's side of `probe`: try totals until one equals the sum of the answers."""

import math
from collections import Counter
from collections.abc import Generator

import numpy as np

from commonwatt.economics.accuracy import relative_gap
from commonwatt.economics.cost import Cost
from commonwatt.economics.supply import quote_along
from commonwatt.expressions.operations import Floats
from commonwatt.limits import NEGLIGIBLE_DEMAND, SMALLEST_DEMAND
from commonwatt.protocol.messages import SignalKind
from utility_node.bracket import Bracket, Trial
from utility_node.settings import Settings

Call = tuple[SignalKind, float]
_BEYOND_ANY_MARKET = 1e25
_FAILURES_BORNE = 2


class Probe:
    """The residual bounds the relative error: the equilibrium lies between the bracket's ends."""

    def __init__(self, cost: Cost, settings: Settings, largest_feeder: int) -> None:
        self._cost, self._game = cost, settings.game
        # The whole error of a feeder's sum may fall on one small customer.
        finer = settings.tolerance / max(largest_feeder / 100, 1)
        self._tolerance = max(finer, min(settings.tolerance, 1e-12))
        self.culprits: dict[int, str] = {}
        self._suspect: int | None = None
        self.residual, self.settled = 1.0, False
        self.stuck: str | None = None
        self._script = self._search_until_confirmed()
        self.kind, self.value = next(self._script)

    def hear(self, demands: Floats) -> None:
        try:
            self.kind, self.value = self._script.send(demands)
        except StopIteration:
            self.settled = True

    def _search_until_confirmed(self) -> Generator[Call, Floats, None]:
        # Only a customer whose answers changed on the way makes a search fail.
        suspects: Counter[int | None] = Counter()
        while not (yield from self._search()):
            self.residual = 1.0
            suspects[self._suspect] += 1
            if self._suspect is not None and suspects[self._suspect] >= _FAILURES_BORNE:
                self.culprits = {self._suspect: "its answers contradicted each other"}

    def _search(self) -> Generator[Call, Floats, bool]:
        bracket = Bracket((yield from self._try(1.0)))
        previous = bracket.newest
        while True:
            newest, opposite = bracket.newest, bracket.opposite
            if newest.excess == 0 or (newest.position <= SMALLEST_DEMAND and newest.excess < 0):
                self.residual = 0.0
                return True
            self.residual = _enclosure(newest, opposite) if opposite else 1.0
            if self.residual <= self._tolerance:
                break
            position = bracket.next_position(self._tolerance / self.residual / 2)
            if position is None:
                break
            if position > _BEYOND_ANY_MARKET:
                return False
            previous = newest
            bracket.add((yield from self._try(position)))
        assert opposite is not None
        if opposite is not previous:  # customers mix their last two answers
            opposite = yield from self._try(opposite.position)
        return (yield from self._mix(newest, opposite))

    def _try(self, position: float) -> Generator[Call, Floats, Trial]:
        quote, on_kink = quote_along(self._cost, self._game, position)
        demands = yield (
            (SignalKind.MARGINAL_COST, max(quote.marginal, 0.0))
            if on_kink
            else (SignalKind.TRIAL, quote.g)
        )
        return Trial(position, quote.g, demands, math.fsum(demands) - quote.g)

    def _mix(self, one: Trial, other: Trial) -> Generator[Call, Floats, bool]:
        """Land between the ends. With linear valuations no trial does, as the sum jumps."""
        fall = one.excess - other.excess
        target = one.g + (other.g - one.g) * (min(max(one.excess / fall, 0), 1) if fall else 0)
        smaller, widths = np.minimum(one.demands, other.demands), abs(one.demands - other.demands)
        base, span = math.fsum(smaller), math.fsum(widths)
        weight = min(max((target - base) / span, 0.0), 1.0) if span else 0.0
        demands = yield SignalKind.MIX, weight
        miss = abs(math.fsum(demands) - target) / max(target, NEGLIGIBLE_DEMAND)
        strays = abs(demands - (smaller + weight * widths))
        mixed_wrongly = math.fsum(strays) > self._tolerance * target / 2
        self._suspect = int((strays if mixed_wrongly else widths).argmax())
        if self.residual > self._tolerance:  # a tie: no narrower bracket exists
            self.residual = miss
        return miss <= self._tolerance


def _enclosure(one: Trial, other: Trial) -> float:
    """How far, at most, anything between two trials of opposite excess is from the equilibrium."""
    g_width = abs(one.g - other.g)
    widths = abs(one.demands - other.demands)
    # The demands must add up to g, which pins down even a customer whose answer jumps.
    widest = widths.argmax()
    jump, widths[widest] = widths[widest], 0.0
    widths[widest] = min(jump, math.fsum(widths) + g_width)
    g = max(min(one.g, other.g), NEGLIGIBLE_DEMAND)
    smaller = np.minimum(one.demands, other.demands)
    return min(max(relative_gap(widths, smaller, g), g_width / g), 1.0)
