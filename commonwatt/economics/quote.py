"""What one more unit costs a customer, in each game."""

import math
from typing import NamedTuple, TypeVar

from commonwatt.economics.rules import Game
from commonwatt.expressions.operations import Floats

Share = TypeVar("Share", float, Floats)


class Quote(NamedTuple):
    """The average and the marginal cost at the total g."""

    g: float
    price: float
    marginal: float

    def line(self, game: Game) -> tuple[float, float]:
        """The same charge as base + tilt × q."""
        base = self.charge(game, 0.0)
        rises = game is Game.STRATEGIC and self.g > 0 and base < math.inf
        return base, (self.charge(game, 1.0) - base) / self.g if rises else 0.0

    def charge(self, game: Game, share: Share) -> Share | float:
        """The marginal payment of a customer whose demand is `share` of g."""
        if game is Game.PRICE_TAKING:
            return self.price
        if game is Game.INCENTIVE or math.isinf(self.marginal):
            return self.marginal
        # p + q·p′, with p′ = (C′ − p)/g.
        return self.price + share * max(self.marginal - self.price, 0.0)
