"""Figures that are one number in a market of one period, and a list in a market of several."""

import math
from typing import Any

Series = Any  # float | list[float], which the number of periods decides and no type checker knows


def total_of(series: Series) -> float:
    return math.fsum(series) if isinstance(series, list) else float(series)


def turnover(g: Series, price: Series) -> float:
    if isinstance(g, list):
        return math.fsum(each * cost for each, cost in zip(g, price, strict=True))
    return float(g * price)


def mean_price(g: Series, price: Series) -> float:
    if not isinstance(g, list):
        return float(price)
    return turnover(g, price) / total_of(g) if any(g) else total_of(price) / len(g)
