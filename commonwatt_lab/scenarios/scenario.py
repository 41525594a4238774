"""A scenario and its customers. Both check themselves when they are made."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from commonwatt.economics.cost import Cost
from commonwatt.economics.incentives import IncentiveRule
from commonwatt.economics.rules import Dynamics, Incentive
from commonwatt.errors import InputError, located, quoted
from commonwatt.limits import LARGEST_DEMAND
from commonwatt_lab.network import plan
from commonwatt_lab.network.conditions import Conditions
from commonwatt_lab.scenarios.events import as_events, check_events, timetable
from commonwatt_lab.scenarios.forms import (
    as_valuation,
    named_file,
    read_plugin_name,
    read_valuation,
)
from commonwatt_lab.scenarios.network import as_network, as_own_network
from commonwatt_lab.scenarios.problems import Problems
from commonwatt_lab.scenarios.values import SETTING_CHECKS, Check, as_number, as_text
from customer_agent.customer import check_id
from customer_agent.profile import Profile
from customer_agent.valuations.valuation import Valuation, check_limits
from utility_node.settings import Settings, public_settings

MAX_CUSTOMERS = 100_000
CUSTOMER_CHECKS: dict[str, Callable[[object], object]] = {
    "id": as_text,
    "valuation": as_valuation,
    "min": as_number,
    "max": as_number,
    "rule": as_text,
    "network": as_own_network,
}
TABLE_CHECKS: dict[str, Check] = {"network": as_network, "events": as_events}
CUSTOMER_KEYS = tuple(CUSTOMER_CHECKS)


@dataclass(frozen=True)
class Customer:
    """One customer, and the limits of its load.

    `valuation` is a concave expression in q, (quantity, willingness to pay) points, the path of a
    file with either, or "file.py:name". `rule` is the "file.py:name" of its own update rule.
    `network` holds conditions for its link alone, such as {"delay_ms": 200}.
    """

    id: str
    valuation: str | Sequence[Sequence[float]]
    _: KW_ONLY
    min: float = 0.0
    max: float | None = None
    rule: str | None = None
    network: Mapping[str, float] | None = field(default=None, hash=False)
    _profile: Profile = field(init=False, repr=False, compare=False)
    _plain: Valuation | None = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        problems = Problems()
        for name, check in CUSTOMER_CHECKS.items():
            if name not in ("max", "rule", "network") or getattr(self, name) is not None:
                with problems.at(name):
                    object.__setattr__(self, name, check(getattr(self, name)))
        problems.raise_any()
        check_id(self.id)
        check_limits(self.min, self.max)
        with located("rule"):
            rule = None if self.rule is None else read_plugin_name(self.rule)
        with located("valuation"):
            given = as_valuation(self.valuation)
            profile = Profile(read_valuation(given), self.min, self.max, rule)
            file = named_file(given) if isinstance(given, str) else None
            with located(str(file)) if file else nullcontext():
                object.__setattr__(self, "_plain", profile.plain_valuation())
        object.__setattr__(self, "_profile", profile)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A market to solve or run. The fields are the keys of a scenario file.

    Vary one with `dataclasses.replace(scenario, game="strategic")`.
    """

    cost: str
    customers: Sequence[Customer]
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
    network: Mapping[str, Any] = field(default_factory=dict, hash=False)
    events: Sequence[Mapping[str, Any]] = field(default=(), hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "customers", tuple(self.customers))
        if not all(isinstance(customer, Customer) for customer in self.customers):
            raise InputError("customers: make each one with Customer(id, valuation).")
        problems = Problems()
        for name, check in {"cost": as_text, **SETTING_CHECKS, **TABLE_CHECKS}.items():
            with problems.at(name):
                object.__setattr__(self, name, check(getattr(self, name)))
        check_count(len(self.customers))
        places = (f"customer {number}" for number in range(1, len(self.customers) + 1))
        find_duplicates(zip(places, self.customers, strict=True), problems)
        if self.dynamics == Dynamics.PROBE and any(each.rule for each in self.customers):
            problems.add("dynamics: probe leaves no room for a customer's rule. Use best-response.")
        problems.raise_any()
        with located("cost"):
            check_cost(self.cost, self.customers)
        with located("incentive" if self.h is None else "h"):
            rule = IncentiveRule(Incentive(self.incentive), self.h)
            rule.check(Cost(self.cost), len(self.customers))
        check_events(timetable(self.events), {each.id for each in self.customers})
        settings = settings_of(self)
        settings.check_policy()
        plan.check_workable(settings, links_of(self))


def links_of(scenario: Scenario) -> dict[str, Conditions]:
    own = {each.id: each.network for each in scenario.customers}
    if not (scenario.network or any(own.values())):
        return dict.fromkeys(own, Conditions())
    return plan.assign(scenario.network, own, scenario.seed)


def settings_of(scenario: Scenario, trace: bool = False) -> Settings:
    """What the utility is told."""
    told = {
        "retry_ms": scenario.retry_ms or plan.fitting_retry_ms(links_of(scenario)),
        "qos": scenario.network.get("qos", 0),
        "trace": trace,
    }
    return public_settings(**vars(scenario) | told)


def profile_of(customer: Customer) -> Profile:
    return customer._profile


def plain_valuation(customer: Customer) -> Valuation | None:
    """None if the valuation is Python."""
    return customer._plain


def check_count(count: int) -> None:
    if count < 1:
        raise InputError("there are no customers. Add at least one.")
    if count > MAX_CUSTOMERS:
        raise InputError(f"there are more than {MAX_CUSTOMERS:,} customers, the limit. Use fewer.")


def find_duplicates(placed: Iterable[tuple[str, Customer]], problems: Problems) -> None:
    seen: dict[str, str] = {}
    for place, customer in placed:
        if customer.id in seen:
            problems.add(
                f"{place}: duplicate id {quoted(customer.id)}, first used at {seen[customer.id]}. "
                "Give each customer its own id."
            )
        seen.setdefault(customer.id, place)


def check_cost(text: str, customers: Sequence[Customer]) -> None:
    """Raise InputError unless the cost is sound, and bounds demand, for these customers."""
    cost = Cost(text)
    plain = [(each, valuation) for each in customers if (valuation := plain_valuation(each))]
    in_python = [each for each in customers if not plain_valuation(each)]
    least = math.fsum(each.min for each in customers)
    most = math.fsum(valuation.most for _, valuation in plain)
    most += math.fsum(check_limits(each.min, each.max) for each in in_python)
    cost.check(least, max(min(most, LARGEST_DEMAND), least))
    price = cost.price(LARGEST_DEMAND)
    for customer, valuation in plain:
        if valuation.most == LARGEST_DEMAND and valuation.slope(LARGEST_DEMAND) > price:
            raise InputError(
                f"at the price that {quoted(text)} sets, {quoted(customer.id)} would demand more "
                f"than {LARGEST_DEMAND:g}, so there is no equilibrium. Give that customer a max, "
                "or use a cost that rises faster."
            )
