"""Who pays what, at any demands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from commonwatt.economics.cost import Cost
from commonwatt.economics.incentives import IncentiveRule
from commonwatt.economics.rules import Game


@dataclass(frozen=True)
class Accounts:
    """Lists follow the order of the demands. An incentive is a credit, included in the payment."""

    g: float
    price: float
    cost: float
    utility_balance: float
    payments: list[float]
    incentives: list[float]


def draw_up(cost: Cost, game: Game, rule: IncentiveRule, demands: Sequence[float]) -> Accounts:
    g = math.fsum(demands)
    price = cost.price(g)
    credits = rule.credits(cost, demands) if game is Game.INCENTIVE else [0.0] * len(demands)
    payments = [q * price - each for q, each in zip(demands, credits, strict=True)]
    # At the average-cost price, payments before credits are the cost, by definition.
    return Accounts(g, price, cost.total(g), 0.0 - exact_sum(credits), payments, credits)


def exact_sum(values: Sequence[float]) -> float:
    """The same bits in any order. NaN, not an exception, if there is no finite sum."""
    try:
        return math.fsum(values)
    except (OverflowError, ValueError):
        return math.nan
