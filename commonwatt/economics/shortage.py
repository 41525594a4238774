"""Demand beyond the generators' capacity, whose price is only an assumption."""

from collections.abc import Sequence

import numpy as np

from commonwatt.economics.cost import Cost
from commonwatt.economics.series import Series
from commonwatt.economics.supply_curve import SHORTAGE

NOTICEABLE = 1e-6  # of the capacity


def shortage_of(costs: Sequence[Cost], g: Series) -> tuple[float, float]:
    """The energy beyond capacity, and the part of the cost that is due to it."""
    over = [
        (total - cost.capacity, cost.total(total) - cost.total(cost.capacity))
        for cost, total in zip(costs, np.atleast_1d(g).tolist(), strict=True)
        if total > cost.capacity * (1 + NOTICEABLE)
    ]
    return float(sum(energy for energy, _ in over)), float(sum(money for _, money in over))


def shortage_warnings(costs: Sequence[Cost], g: Series) -> list[str]:
    energy, money = shortage_of(costs, g)
    text = (
        f"demand is beyond the generators' capacity by {energy:,.6g}, at a cost of {money:,.6g}. "
        f"That cost is an assumption, {SHORTAGE:,} times the dearest unit's, and it is in the "
        "bills. Raise the generators' scale to avoid it."
    )
    return [text] if energy else []
