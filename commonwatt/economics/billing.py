"""Who pays what, at any demands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from commonwatt.economics.cost import Cost
from commonwatt.economics.incentives import IncentiveRule
from commonwatt.economics.rules import Game
from commonwatt.economics.series import Series
from commonwatt.expressions.operations import Floats


@dataclass(frozen=True)
class Accounts:
    """Lists follow the order of the demands. A payment includes the standing charge, and
    the incentive as a credit."""

    g: Series
    price: Series
    cost: float
    utility_balance: float
    payments: list[float]
    incentives: list[float]
    standing_charge: float = 0.0  # of each customer


def draw_up(cost: Cost, game: Game, rule: IncentiveRule, demands: Sequence[float]) -> Accounts:
    g = math.fsum(demands)
    price = cost.price(g)
    credits = rule.credits(cost, demands) if game is Game.INCENTIVE else [0.0] * len(demands)
    standing = cost.standing / len(demands)
    payments = [q * price - each + standing for q, each in zip(demands, credits, strict=True)]
    # At the average-cost price, payments before credits are the cost, by definition.
    return Accounts(
        g,
        price,
        cost.total(g) + cost.standing,
        0.0 - exact_sum(credits),
        payments,
        credits,
        standing,
    )


def draw_up_periods(
    costs: Sequence[Cost], game: Game, rule: IncentiveRule, demands: Floats
) -> Accounts:
    """`demands` has a row for each customer and a column for each period. Bills add up."""
    periods = [
        draw_up(cost, game, rule, column)
        for cost, column in zip(costs, demands.T.tolist(), strict=True)
    ]
    if len(periods) == 1:
        return periods[0]
    return Accounts(
        g=[each.g for each in periods],
        price=[each.price for each in periods],
        cost=exact_sum([each.cost for each in periods]),
        utility_balance=exact_sum([each.utility_balance for each in periods]),
        payments=list(map(exact_sum, zip(*(each.payments for each in periods), strict=True))),
        incentives=list(map(exact_sum, zip(*(each.incentives for each in periods), strict=True))),
        standing_charge=exact_sum([each.standing_charge for each in periods]),
    )


def exact_sum(values: Sequence[float]) -> float:
    """The same bits in any order. NaN, not an exception, if there is no finite sum."""
    try:
        return math.fsum(values)
    except (OverflowError, ValueError):
        return math.nan
