"""The cost curve as one unbroken path, for searches that bracket an equilibrium."""

import math

from commonwatt.economics.cost import Cost
from commonwatt.economics.quote import Quote
from commonwatt.economics.rules import Game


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
