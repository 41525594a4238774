"""A valuation given as (quantity, willingness to pay) points, joined by straight lines."""

import math
from bisect import bisect_right
from itertools import accumulate, pairwise
from typing import NamedTuple

from commonwatt.errors import InputError
from commonwatt.limits import LARGEST_DEMAND
from customer_agent.valuations.valuation import Valuation, check_limits

Points = tuple[tuple[float, float], ...]
MAX_POINTS = 10_000


class _Stretch(NamedTuple):
    """From `start` to `end`, the marginal value goes evenly from `first` to `last`."""

    start: float
    end: float
    first: float
    last: float

    def slope(self, q: float) -> float:
        return self.first + (self.last - self.first) * (q - self.start) / (self.end - self.start)

    def gained(self, q: float) -> float:
        return (self.first + self.slope(q)) / 2 * (q - self.start)


def is_per_unit(points: Points) -> bool:
    """Whether a table's amounts are prices of one more unit, and not total values.

    A price for one more unit can only fall, and a total must rise first. So no table that
    has two different amounts can be both.
    """
    for (_, earlier), (_, later) in pairwise(points):
        if later != earlier:
            return later < earlier
    raise InputError(
        "the table needs two different amounts, to tell a price per unit from a total. For one "
        "price up to a quantity, write an expression such as 0.3*q and set a max."
    )


def table_valuation(points: Points, least: float = 0.0, most: float | None = None) -> Valuation:
    """Check a table, and make a valuation of it.

    The customer takes no more than the last quantity.
    """
    most = check_limits(least, most)
    _check_points(points)
    stretches = _from_prices(points) if is_per_unit(points) else _from_totals(points)
    if not stretches or least > stretches[-1].end:
        raise InputError(f"the table ends at {points[-1][0]:g}. Extend it past min = {least:g}.")
    starts = [stretch.start for stretch in stretches]
    opening = points[0][1] if points[0][0] == 0 and not is_per_unit(points) else 0.0
    bases = list(accumulate((each.gained(each.end) for each in stretches), initial=opening))

    def value(q: float) -> float:
        index = bisect_right(starts, q) - 1
        return bases[index] + stretches[index].gained(q)

    def slope(q: float) -> float:
        return stretches[bisect_right(starts, q) - 1].slope(q)

    return Valuation(value, slope, least, min(most, stretches[-1].end))


def _check_points(points: Points) -> None:
    if len(points) > MAX_POINTS:
        raise InputError(f"the table has more than {MAX_POINTS:,} points, the limit. Use fewer.")
    previous = 0.0
    for quantity, amount in points:
        if not (previous <= quantity < LARGEST_DEMAND and math.isfinite(amount)):
            raise InputError(
                f"the point ({quantity:g}, {amount:g}) is out of order or out of range. List "
                f"finite amounts by rising quantity, from 0 to below {LARGEST_DEMAND:g}."
            )
        previous = quantity


def _from_prices(points: Points) -> list[_Stretch]:
    stretches = []
    for (start, first), (end, last) in pairwise([(0.0, points[0][1]), *points]):
        if last > first:
            raise InputError(
                f"the table is not concave: the price per unit rises at quantity {end:g}. "
                "Each further unit must be worth no more than the last."
            )
        if end > start:  # two prices at one quantity make a step
            stretches.append(_Stretch(start, end, first, last))
    return stretches


def _from_totals(points: Points) -> list[_Stretch]:
    stretches: list[_Stretch] = []
    for (start, before), (end, after) in pairwise(
        points if points[0][0] == 0 else [(0, 0), *points]
    ):
        if end == start:
            raise InputError(f"the table has two totals at quantity {end:g}. Remove one.")
        slope = (after - before) / (end - start)
        ceiling = stretches[-1].last if stretches else math.inf
        if slope > ceiling + 1e-9 * abs(ceiling):
            raise InputError(
                f"the table is not concave: read as totals, the units after quantity {start:g} "
                f"are worth {slope:g} each and those before only {ceiling:g}. Correct the totals, "
                "or give prices per unit that never rise."
            )
        slope = min(slope, ceiling)
        stretches.append(_Stretch(start, end, slope, slope))
    return stretches
