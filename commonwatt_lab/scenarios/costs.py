"""A scenario's costs, and whether they are sound for its customers."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from commonwatt.economics.cost import cost_of, later_costs
from commonwatt.errors import InputError, located, quoted
from commonwatt.expressions.operations import Floats
from commonwatt.limits import LARGEST_DEMAND, MAX_COSTS_LENGTH
from commonwatt.values import (
    check_length,
)
from commonwatt_lab.scenarios.customer import Customer, plain_valuation, profile_of
from commonwatt_lab.scenarios.generators import GeneratorTable, read_generators
from commonwatt_lab.scenarios.loads import Clock
from commonwatt_lab.scenarios.placement import clock_of, everyone_in, schedules_of
from customer_agent.devices.loads import Loads
from customer_agent.fleet.crowd import Crowd
from customer_agent.valuations.valuation import check_limits


def check_loads_fit(loads: Loads, spare: Floats, clock: Clock) -> None:
    """`spare` is each period's capacity beyond the minimum loads. It is a question of flow."""
    if not loads or (loads.opening().sum(axis=0) <= spare).all():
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


if TYPE_CHECKING:
    from commonwatt_lab.scenarios.scenario import Scenario


def cost_texts(scenario: "Scenario") -> tuple[str, ...]:
    """One for each period."""
    if (scenario.cost is None) == (scenario.generators is None):
        raise InputError("cost: give either a cost or generators.")
    if described := scenario.generators:
        with located("generators"):
            units = (table := GeneratorTable(**described)).demand_unit, table.scale
            return (
                read_generators(described).supply(clock_of(scenario).hours, *units),
            ) * scenario.periods
    with located("cost"):
        check_length(scenario.cost, scenario.periods)
        texts = (
            (scenario.cost,) * scenario.periods
            if isinstance(scenario.cost, str)
            else tuple(scenario.cost or ())
        )
        if len("".join([texts[0], *later_costs(texts)]).encode()) > MAX_COSTS_LENGTH:
            raise InputError(
                f"together they are over {MAX_COSTS_LENGTH:,} characters. Shorten them."
            )
    return texts


def check_day_costs(scenario: "Scenario", texts: Sequence[str]) -> None:
    schedules, clock = schedules_of(everyone_in(scenario)), clock_of(scenario)
    fleet, loads = schedules.fleet, schedules.loads
    least, most = (
        each.reshape(-1, clock.periods).sum(axis=0) for each in (fleet.least, fleet.most)
    )
    most = np.maximum(np.minimum(most + loads.most.sum(axis=0), LARGEST_DEMAND), least)
    for text in dict.fromkeys(texts):
        periods = np.flatnonzero([each == text for each in texts])
        for period in dict.fromkeys(
            [periods[least[periods].argmin()], periods[least[periods].argmax()]]
        ):
            with located(f"in period {period + 1} ({clock.label(period)})"):
                cost_of(text).check(float(least[period]), float(most[periods].max()))
    prices = np.tile([cost_of(text).price(LARGEST_DEMAND) for text in texts], schedules.count)
    for entry in np.flatnonzero((fleet.most == LARGEST_DEMAND) & (fleet.last_slopes() > prices))[
        :1
    ]:
        customer, period = divmod(int(entry), clock.periods)
        raise _unbounded(texts[period], everyone_in(scenario).ids[customer])
    if isinstance(loads, Loads):
        check_loads_fit(loads, np.array([cost_of(text).capacity for text in texts]) - least, clock)


def check_cost(text: str, customers: Sequence[Customer], crowds: Sequence[Crowd] = ()) -> None:
    """Raise InputError unless the cost is sound, and bounds demand, for these customers."""
    cost = cost_of(text)
    plain = [(each, valuation) for each in customers if (valuation := plain_valuation(each))]
    in_python = [each for each in customers if not plain_valuation(each)]
    least = math.fsum(profile_of(each).least for each in customers)
    most = math.fsum(valuation.most for _, valuation in plain)
    most += math.fsum(
        check_limits(profile_of(each).least, profile_of(each).most) for each in in_python
    )
    least += sum(float(crowd.least.sum()) for crowd in crowds)
    most += sum(float(crowd.most.sum()) for crowd in crowds)
    cost.check(least, max(min(most, LARGEST_DEMAND), least))
    price = cost.price(LARGEST_DEMAND)
    greedy = [each.id for each, v in plain if v.most == LARGEST_DEMAND and v.slope(v.most) > price]
    for crowd in crowds:
        unbounded = (crowd.most == LARGEST_DEMAND) & (crowd.fleet().last_slopes() > price)
        greedy += [crowd.id_of(int(index)) for index in np.flatnonzero(unbounded)[:1]]
    if greedy:
        raise _unbounded(text, greedy[0])


def _unbounded(cost: str, customer_id: str) -> InputError:
    return InputError(
        f"at the price that {quoted(cost)} sets, {quoted(customer_id)} would demand more than "
        f"{LARGEST_DEMAND:g}, so there is no equilibrium. Give that customer a max, or use a cost "
        "that rises faster."
    )
