"""A scenario and its customers. Both check themselves when they are made."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

from commonwatt.economics.cost import Cost
from commonwatt.errors import InputError, located, quoted
from commonwatt.limits import LARGEST_DEMAND
from commonwatt_lab.scenarios.problems import Problems
from commonwatt_lab.scenarios.values import SETTING_CHECKS, as_number, as_text
from customer_agent.customer import check_id
from customer_agent.valuation import Valuation, check_limits, parse_valuation
from utility_node.settings import Settings

MAX_CUSTOMERS = 100_000


@dataclass(frozen=True)
class Customer:
    """One customer: a concave expression in q, and the limits of its load."""

    id: str
    valuation: str
    _: KW_ONLY
    min: float = 0.0
    max: float | None = None
    _parsed: Valuation = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        problems = Problems()
        checks = {"id": as_text, "valuation": as_text, "min": as_number, "max": as_number}
        for name, check in checks.items():
            if name != "max" or self.max is not None:
                with problems.at(name):
                    object.__setattr__(self, name, check(getattr(self, name)))
        problems.raise_any()
        check_id(self.id)
        check_limits(self.min, self.max)
        with located("valuation"):
            object.__setattr__(self, "_parsed", parse_valuation(self.valuation, self.min, self.max))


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
    logit_noise: float = 0.02

    def __post_init__(self) -> None:
        object.__setattr__(self, "customers", tuple(self.customers))
        if not all(isinstance(customer, Customer) for customer in self.customers):
            raise InputError("customers: make each one with Customer(id, valuation).")
        problems = Problems()
        for name, check in {"cost": as_text, **SETTING_CHECKS}.items():
            with problems.at(name):
                object.__setattr__(self, name, check(getattr(self, name)))
        check_count(len(self.customers))
        places = (f"customer {number}" for number in range(1, len(self.customers) + 1))
        find_duplicates(zip(places, self.customers, strict=True), problems)
        problems.raise_any()
        with located("cost"):
            check_cost(self.cost, self.customers)


def valuations_of(customers: Iterable[Customer]) -> list[Valuation]:
    return [customer._parsed for customer in customers]


def public_settings(**keys: Any) -> Settings:
    """Of a scenario's keys, those that the utility may know."""
    kinds: dict[str, Any] = {each.name: each.type for each in fields(Settings)}
    return Settings(**{key: kinds[key](value) for key, value in keys.items() if key in kinds})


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
    cost, valuations = Cost(text), valuations_of(customers)
    least = math.fsum(valuation.least for valuation in valuations)
    most = math.fsum(valuation.most for valuation in valuations)
    cost.check(least, max(min(most, LARGEST_DEMAND), least))
    price = cost.price(LARGEST_DEMAND)
    for customer, valuation in zip(customers, valuations, strict=True):
        if valuation.most == LARGEST_DEMAND and valuation.slope(LARGEST_DEMAND) > price:
            raise InputError(
                f"at the price that {quoted(text)} sets, {quoted(customer.id)} would demand more "
                f"than {LARGEST_DEMAND:g}, so there is no equilibrium. Give that customer a max, "
                "or use a cost that rises faster."
            )
