"""A scenario's customers as arrays, and the processes and links that carry them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from commonwatt.economics.rules import UNFIT_FOR_FEEDERS, Dynamics
from commonwatt.errors import InputError, located, quoted
from commonwatt_lab.days.clock import Clock, usual_minutes
from commonwatt_lab.days.loads import loads_for
from commonwatt_lab.network import plan
from commonwatt_lab.network.conditions import Conditions
from commonwatt_lab.scenarios.arrangement import (
    MAX_CONNECTIONS,
    MAX_PROCESSES,
    Listed,
    Mixed,
    Share,
    Unit,
)
from commonwatt_lab.scenarios.customer import Customer, profiles_of, uses_python
from customer_agent.fleet.crowd import Crowd, Numbered
from customer_agent.periods.loads import Loads

if TYPE_CHECKING:
    from commonwatt_lab.scenarios.scenario import Scenario


def clock_of(scenario: "Scenario") -> Clock:
    return Clock(scenario.periods, scenario.period_minutes or usual_minutes(scenario.periods))


def has_loads(scenario: "Scenario") -> bool:
    listed = any(each.loads for each in scenario.customers)
    return listed or any(each.loads for each in scenario.populations)


def everyone_in(scenario: "Scenario") -> Mixed:
    """In the scenario's order, which only customers with Python would break."""
    return Mixed([share.customers for share in shares_of(scenario)])


def crowds_of(scenario: "Scenario") -> list[Crowd]:
    return scenario._crowds


def size_of(scenario: "Scenario") -> int:
    return len(scenario.customers) + sum(len(crowd.ids) for crowd in crowds_of(scenario))


def shares_of(scenario: "Scenario", customers: Sequence[Customer] | None = None) -> list[Share]:
    """One with Python always has a process of its own. `customers` narrows the listed ones."""

    def listed(some: Sequence[Customer]) -> Listed:
        sets, sizes, before = [Loads.none(scenario.periods)], [], 0
        for index, each in enumerate(some):
            if each.loads:
                with located(f"customers: number {scenario.customers.index(each) + 1}"):
                    sets.append(loads_for([each.id], each.loads, clock_of(scenario)))
                sizes.append(index - before)
                before = index
        loads = Loads.joined(sets, sizes)
        return Listed([each.id for each in some], list(map(profiles_of, some)), loads)

    customers = scenario.customers if customers is None else customers
    usual = scenario.hosts, scenario.aggregators
    apart = [each for each in customers if uses_python(each) or not any(usual)]
    together = [each for each in customers if not uses_python(each) and any(usual)]
    shares = [Share("", listed(apart), 0, 0), Share("", listed(together), *usual)]
    for population, crowd in zip(scenario.populations, crowds_of(scenario), strict=True):
        own = population.hosts, population.aggregators
        ways = usual if own == (None, None) else (own[0] or 0, own[1] or 0)
        shares.append(Share(f"{population.name}-", crowd, *ways))
    return shares


def units_of(scenario: "Scenario", customers: Sequence[Customer] | None = None) -> list[Unit]:
    shares = shares_of(scenario, customers)
    if (members := sum(share.members for share in shares)) > MAX_CONNECTIONS:
        raise InputError(
            f"{members:,} customers would each need a connection, and the limit is "
            f"{MAX_CONNECTIONS:,}. Put them behind feeders, with --aggregators 2."
        )
    return [unit for share in shares for unit in share.units()]


def check_process_count(scenario: "Scenario") -> None:
    if (count := sum(share.processes for share in shares_of(scenario))) > MAX_PROCESSES:
        raise InputError(
            f"a run starts one process per customer, {MAX_PROCESSES:,} at most, and this scenario "
            f"has {count:,}. Let a few carry them all, with --hosts 2 or --aggregators 2."
        )


def links_of(scenario: "Scenario") -> dict[str, Conditions]:
    """By member. Empty if the scenario has no conditions at all."""
    own = {each.id: each.network for each in scenario.customers if each.network}
    if not (own or scenario.network.keys() - set(plan.MARKET_WIDE)):
        return {}
    members = {name: own.pop(name, None) for unit in units_of(scenario) for name in unit.members}
    if own:
        raise InputError(
            f"aggregators: {quoted(min(own))} is behind a feeder, so it has no link of its own. "
            "Give the conditions to the feeder, in a group."
        )
    return plan.assign(scenario.network, members, scenario.seed)


def check_hosting(scenario: "Scenario") -> None:
    if scenario.hosts and scenario.aggregators:
        raise InputError("hosts: aggregators are given too. Choose one; a population may differ.")
    if not (scenario.populations or scenario.hosts or scenario.aggregators):
        return
    shares = shares_of(scenario)
    unfit = UNFIT_FOR_FEEDERS.get(Dynamics(scenario.dynamics))
    if unfit and any(share.aggregators for share in shares):
        raise InputError(f"dynamics: {unfit}")
    named = [share.customers.ids for share in shares]
    named += [[unit.name for unit in s.units()] for s in shares if s.hosts or s.aggregators]
    seen: set[str] = set()
    for ids in (each for each in named if not isinstance(each, Numbered)):
        numbered = (
            name for each in named if isinstance(each, Numbered) for name in ids if name in each
        )
        if twin := next(iter(seen.intersection(ids)), None) or next(numbered, None):
            raise InputError(f"populations: duplicate id {quoted(twin)}. Give each its own id.")
        seen.update(ids)
