"""Tells the user of every game whose demand is beyond the generators' capacity."""

import logging
from collections.abc import Mapping, Sequence

from commonwatt.economics.cost import Cost
from commonwatt.economics.rules import Game
from commonwatt.economics.series import Series
from commonwatt.economics.shortage import shortage_warnings

_log = logging.getLogger("commonwatt")


def warn_of_shortage(costs: Sequence[Cost], totals: Mapping[Game, Series]) -> None:
    for game, g in totals.items():
        for warning in shortage_warnings(costs, g):
            _log.warning("in the %s game, %s", game, warning)
