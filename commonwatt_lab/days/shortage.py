"""Demand beyond the generators' capacity, whose price is only an assumption."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from commonwatt.economics.cost import Cost
from commonwatt.economics.rules import Game
from commonwatt.economics.series import Series
from commonwatt.economics.supply_curve import SHORTAGE
from commonwatt_lab.wording import rough

_NOTICEABLE = 1e-6  # of the capacity
_log = logging.getLogger("commonwatt")


def shortage_of(costs: Sequence[Cost], g: Series) -> tuple[float, float]:
    """The energy beyond capacity, and the part of the cost that is due to it."""
    over = [
        (total - cost.capacity, cost.total(total) - cost.total(cost.capacity))
        for cost, total in zip(costs, np.atleast_1d(g).tolist(), strict=True)
        if total > cost.capacity * (1 + _NOTICEABLE)
    ]
    return float(sum(energy for energy, _ in over)), float(sum(money for _, money in over))


def warn_of_shortage(costs: Sequence[Cost], totals: Mapping[Game, Series]) -> None:
    shortages = {game: shortage_of(costs, g) for game, g in totals.items()}
    if short := [
        f"{game} by {rough(energy)}, at a cost of {rough(money)}"
        for game, (energy, money) in shortages.items()
        if energy
    ]:
        _log.warning(
            "demand is beyond the generators' capacity: %s. That cost is an assumption, %s times "
            "the dearest unit's, and it is in the bills. Raise the scale to avoid it.",
            "; ".join(short),
            f"{SHORTAGE:,}",
        )
