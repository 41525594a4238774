"""Where the energy of a signed market comes from, and where it goes."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from commonwatt.economics.connection import limits_of
from commonwatt.economics.cost import NOTICEABLE, Cost
from commonwatt.rows import rows_of
from commonwatt.series import Floats, Indices
from commonwatt_lab.results import Flows, HomeFlows
from customer_agent.fleet.schedules import Usage

_OF_DEVICES = [each.name for each in fields(HomeFlows)][2:]


def _by_home(demands: Floats, usage: Usage) -> dict[str, Floats]:
    flows = {name: usage.get(name, np.zeros_like(demands)) + 0.0 for name in _OF_DEVICES}
    use = demands + flows["generation"] + flows["discharge"] - flows["charge"]
    return {"use": np.maximum(use, 0.0), **flows}


def flows_of(
    demands: Floats, usage: Usage, costs: Sequence[Cost], shadow_prices: Sequence[float]
) -> Flows:
    """The community's flows."""
    sums = {name: each.sum(axis=0) for name, each in _by_home(demands, usage).items()}
    totals, used = demands.sum(axis=0), float(sums["use"].sum())
    sums |= {"imported": np.maximum(totals, 0.0), "exported": np.maximum(-totals, 0.0) + 0.0}
    beyond = float(np.maximum(totals - limits_of(costs)[1], 0.0).sum())
    return Flows(
        **{name: each.tolist() for name, each in sums.items()},
        shadow_price=list(shadow_prices) or [0.0] * len(costs),
        beyond_limit=beyond if beyond > NOTICEABLE * used else 0.0,
        self_sufficiency=max(1 - float(sums["imported"].sum()) / used, 0.0) if used else None,
    )


def homes_of(
    ids: Sequence[str], demands: Floats, usage: Usage, producers: Indices
) -> Sequence[HomeFlows]:
    """The flows of each home that produces."""
    columns = {name: each[producers] for name, each in _by_home(demands, usage).items()}
    return rows_of(HomeFlows, id=[ids[at] for at in producers.tolist()], **columns)
