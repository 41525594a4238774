"""Whether the generators can serve all that must be served."""

from typing import Any

import numpy as np

from commonwatt.errors import InputError
from commonwatt.expressions.operations import Floats
from commonwatt_lab.days.clock import Clock
from customer_agent.periods.loads import Loads


def check_loads_fit(loads: Loads, spare: Floats, clock: Clock) -> None:
    """`spare` is each period's capacity beyond the minimum loads. It is a question of flow."""
    if not loads or (loads.evenly().sum(axis=0) <= spare).all():
        return
    from scipy import sparse
    from scipy.optimize import linprog

    rows, periods = np.nonzero(loads.room)
    ones, edges = np.ones(len(rows)), np.arange(len(rows))
    by_load = sparse.coo_array((ones, (rows, edges)), shape=(len(loads), len(rows)))
    by_period = sparse.coo_array((ones, (periods, edges)), shape=(clock.periods, len(rows)))
    needed = float(loads.energy.sum())
    limits = np.concatenate([loads.energy, spare.clip(0, needed)])
    bounds = [(0.0, room) for room in loads.room[rows, periods].tolist()]
    sums: Any = sparse.vstack([by_load, by_period]).tocsr()  # the stubs allow only dense ones
    flow = linprog(-ones, sums, limits, bounds=bounds)
    if flow.fun is not None and -flow.fun < needed * (1 - 1e-7):
        raise InputError(
            f"beside the minimum loads, the generators can deliver only {-flow.fun:,.6g} of the "
            f"{needed:,.6g} that the loads need in their windows. Raise their scale, or "
            "lower the loads."
        )
