"""What one more unit costs an average customer in one period, as the total grows."""

from bisect import bisect_left

from commonwatt.economics.choice import best_demand
from commonwatt.economics.cost import Cost
from commonwatt.economics.quote import Quote
from commonwatt.economics.rules import Game
from commonwatt.limits import LARGEST_DEMAND
from commonwatt.protocol.messages import SignalKind


class ChargeCurve:
    def __init__(self, cost: Cost, game: Game, customers: int) -> None:
        self._cost, self._game, self._share = cost, game, 1 / customers
        self._jumps = [
            (kink, self._on_kink(kink.g, kink.below), self._on_kink(kink.g, kink.above))
            for kink in (() if game is Game.PRICE_TAKING else cost.kinks)
        ]

    def at(self, g: float) -> float:
        return self._of(self._cost.quote(g))

    def meet(self, target: float, slope: float, near: float) -> float:
        """The least total g at which the charge + slope × g reaches the target."""
        at = bisect_left(self._jumps, target, key=lambda jump: jump[2] + slope * jump[0].g)
        if at < len(self._jumps):
            kink, below, _ = self._jumps[at]
            if below + slope * kink.g <= target:
                return kink.g
        return best_demand(lambda g: target - slope * g - self.at(g), near, 0.0, LARGEST_DEMAND)

    def call(self, charge: float, near: float) -> tuple[SignalKind, float]:
        """One number from which each customer can tell its own charge.

        A strategic customer's depends on its share, so it is told the total that has this charge.
        """
        if self._game is not Game.STRATEGIC or self._share == 1:
            return SignalKind.CHARGE, charge
        g = self.meet(charge, 0.0, near)
        for kink, below, above in self._jumps:
            if kink.g == g and below < above:
                climbed = min(max((charge - below) / (above - below), 1e-12), 1 - 1e-12)
                return SignalKind.MARGINAL_COST, kink.below + climbed * (kink.above - kink.below)
        return SignalKind.TRIAL, g

    def _on_kink(self, g: float, marginal: float) -> float:
        return self._of(Quote(g, self._cost.price(g), marginal))

    def _of(self, quote: Quote) -> float:
        return quote.charge(self._game, self._share)
