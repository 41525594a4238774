"""A population as a scenario describes it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

from commonwatt.errors import InputError, located, quoted
from commonwatt.expressions.parser import FUNCTIONS
from commonwatt.limits import MAX_ID_LENGTH, MAX_POPULATION
from commonwatt_lab.days.loads import as_loads
from commonwatt_lab.populations.distributions import as_distribution
from commonwatt_lab.scenarios.problems import Problems
from commonwatt_lab.scenarios.text_file import as_code_page
from commonwatt_lab.scenarios.values import (
    Check,
    as_number,
    as_process_count,
    as_text,
    by_period,
    whole,
)
from customer_agent.customer import check_id

_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_MOST_PARAMETERS = 50


def is_parameter_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and name not in ("q", *FUNCTIONS)


def _as_parameter(value: object) -> object:
    if not isinstance(value, str):
        return by_period(as_number, value)
    as_distribution(value)
    return as_text(value)


def _as_parameters(value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping) or len(value) > _MOST_PARAMETERS:
        raise InputError(
            f'write a table of up to {_MOST_PARAMETERS}, as in {{a = "uniform(10, 11)"}}.'
        )
    parameters = {}
    for name, given in value.items():
        if not is_parameter_name(str(name)):
            raise InputError(
                f"{quoted(str(name))} cannot name a parameter. Use letters, digits and _, but not "
                "q or a function's name."
            )
        with located(name):
            parameters[str(name)] = _as_parameter(given)
    return parameters


def _as_limit(value: object) -> object:
    return as_text(value) if isinstance(value, str) else by_period(as_number, value)


def _as_count(value: object) -> int:
    if (count := whole(1, value)) > MAX_POPULATION:
        raise InputError(f"that is more than {MAX_POPULATION:,}, the limit. Use fewer.")
    return count


POPULATION_CHECKS: dict[str, Check] = {
    "name": as_text,
    "valuation": as_text,
    "count": _as_count,
    "file": as_text,
    "encoding": lambda value: as_code_page(as_text(value)),
    "parameters": _as_parameters,
    "min": _as_limit,
    "max": _as_limit,
    "loads": partial(as_loads, True),
    "seed": partial(whole, 0),
    "hosts": as_process_count,
    "aggregators": as_process_count,
}


@dataclass(frozen=True)
class Population:
    """Customers who share `valuation`, an expression in q and in parameters.

    A parameter is a number, a distribution such as "uniform(10, 11)", or a column of the CSV
    `file`. `min` and `max` are numbers or expressions in the parameters. Without a file, there are
    `count` customers, named NAME-1, NAME-2 and so on. `hosts` or `aggregators` is how many
    processes carry them.

    With several periods, a parameter may be a list, or the columns NAME_1, NAME_2 and so on. Each
    of the `loads` is as a Customer's, but may have distributions and go to a `share` of them.
    """

    name: str
    valuation: str
    _: KW_ONLY
    count: int | None = None
    file: str | None = None
    encoding: str | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict, hash=False)
    min: float | str | Sequence[float] | None = None
    max: float | str | Sequence[float] | None = None
    loads: Sequence[Mapping[str, Any]] = field(default=(), hash=False)
    seed: int | None = None
    hosts: int | None = None
    aggregators: int | None = None

    def __post_init__(self) -> None:
        problems = Problems()
        for key, check in POPULATION_CHECKS.items():
            if (value := getattr(self, key)) is not None or key in ("name", "valuation"):
                with problems.at(key):
                    object.__setattr__(self, key, check(value))
        problems.raise_any()
        with located("name"):
            check_id(self.name)
            if len(self.name) > (longest := MAX_ID_LENGTH - 20):
                raise InputError(f"it is longer than {longest} characters. Shorten it.")
        if (self.count is None) == (self.file is None):
            raise InputError("say who they are: either a count, or a file with a row for each.")
        if self.hosts and self.aggregators:
            raise InputError(
                "hosts: aggregators are given too. Choose one, or make two populations."
            )
