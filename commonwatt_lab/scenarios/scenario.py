"""A scenario. It checks itself when it is made."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from commonwatt.economics.cost import Cost
from commonwatt.economics.incentives import IncentiveRule
from commonwatt.economics.rules import Dynamics, Incentive
from commonwatt.errors import InputError, located, quoted
from commonwatt.limits import LARGEST_DEMAND, MAX_POPULATION
from commonwatt_lab.network import plan
from commonwatt_lab.network.conditions import Conditions
from commonwatt_lab.populations.drawing import crowd_of
from commonwatt_lab.populations.population import Population
from commonwatt_lab.scenarios.arrangement import MAX_CONNECTIONS, MAX_PROCESSES, Listed, Share, Unit
from commonwatt_lab.scenarios.customer import Customer, plain_valuation, profile_of, uses_python
from commonwatt_lab.scenarios.events import as_events, check_events, timetable
from commonwatt_lab.scenarios.network import as_network
from commonwatt_lab.scenarios.problems import Problems
from commonwatt_lab.scenarios.values import SETTING_CHECKS, Check, as_text
from customer_agent.fleet.crowd import Crowd, Numbered
from customer_agent.valuations.valuation import check_limits
from utility_node.settings import Settings, public_settings

MAX_CUSTOMERS = 100_000
TABLE_CHECKS: dict[str, Check] = {"network": as_network, "events": as_events}


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A market to solve or run. The fields are the keys of a scenario file.

    Vary one with `dataclasses.replace(scenario, game="strategic")`.
    """

    cost: str
    customers: Sequence[Customer] = ()
    populations: Sequence[Population] = ()
    game: str = Settings.game.value
    incentive: str = Settings.incentive.value
    dynamics: str = Settings.dynamics.value
    tolerance: float = Settings.tolerance
    max_rounds: int = Settings.max_rounds
    seed: int = 0
    logit_noise: float = Settings.logit_noise
    h: str | None = None
    policy: str = Settings.policy.value
    deadline_ms: float = Settings.deadline_ms
    quorum: float = Settings.quorum
    max_missed: int = Settings.max_missed
    retry_ms: float | None = None
    drop_after_s: float = Settings.drop_after_s
    max_demand: float = Settings.max_demand
    hosts: int = 0
    aggregators: int = 0
    network: Mapping[str, Any] = field(default_factory=dict, hash=False)
    events: Sequence[Mapping[str, Any]] = field(default=(), hash=False)
    _crowds: list[Crowd] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "customers", tuple(self.customers))
        if not all(isinstance(customer, Customer) for customer in self.customers):
            raise InputError("customers: make each one with Customer(id, valuation).")
        object.__setattr__(self, "populations", tuple(self.populations))
        if not all(isinstance(population, Population) for population in self.populations):
            raise InputError("populations: make each one with Population(name, valuation).")
        problems = Problems()
        for name, check in {"cost": as_text, **SETTING_CHECKS, **TABLE_CHECKS}.items():
            with problems.at(name):
                object.__setattr__(self, name, check(getattr(self, name)))
        if self.customers or not self.populations:
            check_count(len(self.customers))
        places = (f"customer {number}" for number in range(1, len(self.customers) + 1))
        find_duplicates(zip(places, self.customers, strict=True), problems)
        if self.dynamics == Dynamics.PROBE and any(each.rule for each in self.customers):
            problems.add("dynamics: probe leaves no room for a customer's rule. Use best-response.")
        problems.raise_any()
        object.__setattr__(self, "_crowds", _draw_populations(self))
        with located("cost"):
            check_cost(self.cost, self.customers, self._crowds)
        with located("incentive" if self.h is None else "h"):
            rule = IncentiveRule(Incentive(self.incentive), self.h)
            rule.check(Cost(self.cost), size_of(self))
        _check_hosting(self)
        if self.events:
            check_events(timetable(self.events), {unit.name for unit in units_of(self)})
        settings = settings_of(self)
        settings.check_policy()
        plan.check_workable(settings, links_of(self) or {"": Conditions()})


def crowds_of(scenario: Scenario) -> list[Crowd]:
    return scenario._crowds


def size_of(scenario: Scenario) -> int:
    return len(scenario.customers) + sum(len(crowd.ids) for crowd in crowds_of(scenario))


def shares_of(scenario: Scenario, customers: Sequence[Customer] | None = None) -> list[Share]:
    """One with Python always has a process of its own. `customers` narrows the listed ones."""

    def listed(some: Sequence[Customer]) -> Listed:
        return Listed([each.id for each in some], [profile_of(each) for each in some])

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


def units_of(scenario: Scenario, customers: Sequence[Customer] | None = None) -> list[Unit]:
    shares = shares_of(scenario, customers)
    if (members := sum(share.members for share in shares)) > MAX_CONNECTIONS:
        raise InputError(
            f"{members:,} customers would each need a connection, and the limit is "
            f"{MAX_CONNECTIONS:,}. Put them behind feeders, with --aggregators 2."
        )
    return [unit for share in shares for unit in share.units()]


def check_process_count(scenario: Scenario) -> None:
    if (count := sum(share.processes for share in shares_of(scenario))) > MAX_PROCESSES:
        raise InputError(
            f"a run starts one process per customer, {MAX_PROCESSES:,} at most, and this scenario "
            f"has {count:,}. Let a few carry them all, with --hosts 2 or --aggregators 2."
        )


def links_of(scenario: Scenario) -> dict[str, Conditions]:
    """By member. Empty if the scenario has no conditions at all."""
    own = {each.id: each.network for each in scenario.customers if each.network}
    if not (own or scenario.network.keys() - {"qos"}):
        return {}
    members = {name: own.pop(name, None) for unit in units_of(scenario) for name in unit.members}
    if own:
        raise InputError(
            f"aggregators: {quoted(min(own))} is behind a feeder, so it has no link of its own. "
            "Give the conditions to the feeder, in a group."
        )
    return plan.assign(scenario.network, members, scenario.seed)


def _draw_populations(scenario: Scenario) -> list[Crowd]:
    crowds = []
    for number, population in enumerate(scenario.populations, start=1):
        with located(f"populations: number {number}"):
            if population.name in [each.name for each in scenario.populations[: number - 1]]:
                raise InputError(f"name: {quoted(population.name)} stands twice. Choose another.")
            crowds.append(crowd_of(population, scenario.seed))
    if sum(len(crowd.ids) for crowd in crowds) > MAX_POPULATION:
        raise InputError(f"populations: over {MAX_POPULATION:,} customers, the limit. Use fewer.")
    return crowds


def _check_hosting(scenario: Scenario) -> None:
    if scenario.hosts and scenario.aggregators:
        raise InputError("hosts: aggregators are given too. Choose one; a population may differ.")
    if not (scenario.populations or scenario.hosts or scenario.aggregators):
        return
    shares = shares_of(scenario)
    if scenario.dynamics in (Dynamics.LOGIT, Dynamics.UNDAMPED) and any(
        s.aggregators for s in shares
    ):
        raise InputError(
            f"dynamics: a feeder always gives damped best responses, so it cannot show "
            f"{scenario.dynamics}. Use hosts, or another dynamic."
        )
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


def settings_of(scenario: Scenario, trace: bool = False) -> Settings:
    """What the utility is told."""
    told = {
        "retry_ms": scenario.retry_ms or plan.fitting_retry_ms(links_of(scenario)),
        "qos": scenario.network.get("qos", 0),
        "trace": trace,
    }
    return public_settings(**vars(scenario) | told)


def check_count(count: int) -> None:
    if count < 1:
        raise InputError("there are no customers. Add at least one.")
    if count > MAX_CUSTOMERS:
        raise InputError(
            f"there are more than {MAX_CUSTOMERS:,} customers, the limit. Use a population."
        )


def find_duplicates(placed: Iterable[tuple[str, Customer]], problems: Problems) -> None:
    seen: dict[str, str] = {}
    for place, customer in placed:
        if customer.id in seen:
            problems.add(
                f"{place}: duplicate id {quoted(customer.id)}, first used at {seen[customer.id]}. "
                "Give each customer its own id."
            )
        seen.setdefault(customer.id, place)


def check_cost(text: str, customers: Sequence[Customer], crowds: Sequence[Crowd] = ()) -> None:
    """Raise InputError unless the cost is sound, and bounds demand, for these customers."""
    cost = Cost(text)
    plain = [(each, valuation) for each in customers if (valuation := plain_valuation(each))]
    in_python = [each for each in customers if not plain_valuation(each)]
    least = math.fsum(each.min for each in customers)
    most = math.fsum(valuation.most for _, valuation in plain)
    most += math.fsum(check_limits(each.min, each.max) for each in in_python)
    least += sum(float(crowd.least.sum()) for crowd in crowds)
    most += sum(float(crowd.most.sum()) for crowd in crowds)
    cost.check(least, max(min(most, LARGEST_DEMAND), least))
    price = cost.price(LARGEST_DEMAND)
    greedy = [each.id for each, v in plain if v.most == LARGEST_DEMAND and v.slope(v.most) > price]
    for crowd in crowds:
        unbounded = (crowd.most == LARGEST_DEMAND) & (crowd.fleet().last_slopes() > price)
        greedy += [crowd.id_of(int(index)) for index in np.flatnonzero(unbounded)[:1]]
    if greedy:
        raise InputError(
            f"at the price that {quoted(text)} sets, {quoted(greedy[0])} would demand more "
            f"than {LARGEST_DEMAND:g}, so there is no equilibrium. Give that customer a max, "
            "or use a cost that rises faster."
        )
