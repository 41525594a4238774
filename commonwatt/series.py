"""Arrays, and demands and prices by period: their sums, and what "relative" means for them."""

import math
import operator
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from commonwatt.limits import NEGLIGIBLE_DEMAND

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Series = float | list[float]  # in messages and results: a list only if there are several periods


def by_periods(series: Series) -> list[float]:
    """A value for each period, even if there is only one."""
    return series if isinstance(series, list) else [series]


def total_of(series: Series) -> float:
    """The sum over the periods."""
    return math.fsum(series) if isinstance(series, list) else float(series)


def turnover(g: Series, price: Series) -> float:
    """What the energy is worth at these prices, whichever way it flows."""
    return math.fsum(map(operator.mul, map(abs, by_periods(g)), by_periods(price)))


def mean_price(g: Series, price: Series) -> float:
    """Weighted by the energy that flows, if there is any."""
    if not isinstance(g, list):
        return total_of(price)
    return turnover(g, price) / math.fsum(map(abs, g)) if any(g) else total_of(price) / len(g)


def demand_scales(demands: Floats, g: float) -> Floats:
    """Each demand, or the mean demand g/N if that is larger."""
    return np.maximum(demands, max(g / len(demands), NEGLIGIBLE_DEMAND))


def relative_gap(gaps: Floats, demands: Floats, g: float) -> float:
    """The largest gap, each relative to the scale of its demand."""
    return float(np.max(abs(gaps) / demand_scales(demands, g)))


def totals_of(demands: Floats) -> list[float]:
    """Each period's g, from a row of demands for each customer. The order changes no bit."""
    return list(map(net_total, demands.T.tolist()))


def net_total(demands: Sequence[float]) -> float:
    """Their sum, or 0 if only rounding error keeps those of both signs from cancelling."""
    total = math.fsum(demands)
    return 0.0 if abs(total) <= -1e-9 * min(demands, default=0.0) else total


def as_series(values: list[float]) -> Series:
    """A value for each period, as results and messages have it."""
    return values if len(values) > 1 else values[0]
