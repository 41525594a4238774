"""How customers come to face one marginal cost on a kink of the cost."""

import math

from commonwatt.economics.cost import Cost, Quote
from commonwatt.economics.rules import Game


class KinkPremiums:
    """Shares out a kink of the cost efficiently, among customers who hear only totals.

    On a kink, every marginal cost within the jump is consistent with the total, so customers
    who answer totals would stop at the first split they met, however wasteful.

    Each therefore replaces the jump by a premium that rises while g is above the kink and falls
    while it is below (the method of multipliers). All hear the same totals, so all agree.
    """

    def __init__(self, cost: Cost, game: Game) -> None:
        self._cost = cost
        self._kinks = [] if game is Game.PRICE_TAKING else cost.kinks
        self.amounts = [0.0] * len(self._kinks)

    def hear(self, g: float) -> float:
        """Take in a round's total. Returns the largest relative change of a premium."""
        before, self.amounts = self.amounts, self._at(g)
        changes = zip(self._kinks, before, self.amounts, strict=True)
        return max((abs(new - old) / kink.above for kink, old, new in changes), default=0.0)

    def quote(self, g: float) -> Quote:
        """The cost's quote at g, with the premiums in place of its jumps."""
        quote = self._cost.quote(g)
        if not self._kinks:
            return quote
        jumps = sum(kink.above - kink.below for kink in self._kinks if g >= kink.g)
        return quote._replace(marginal=quote.marginal + (sum(self._at(g)) - jumps))

    def _at(self, g: float) -> list[float]:
        return [
            min(max(premium + kink.above * (g / kink.g - 1), 0.0), kink.above - kink.below)
            for kink, premium in zip(self._kinks, self.amounts, strict=True)
        ]


def quote_along(cost: Cost, game: Game, position: float) -> tuple[Quote, bool]:
    """The quote at a position on the path, and whether that lies on a kink.

    Without kinks the position is g. At a kink, g waits while the marginal cost climbs the jump.
    """
    g, floor = position, 0.0
    for kink in () if game is Game.PRICE_TAKING else cost.kinks:
        if g < kink.g:
            break
        if g <= 2 * kink.g:
            climbed = (g / kink.g - 1) * (kink.above - kink.below)
            return Quote(kink.g, cost.price(kink.g), min(kink.below + climbed, kink.above)), True
        g, floor = g - kink.g, math.nextafter(kink.g, math.inf)
    return cost.quote(max(g, floor)), False
