"""Checks of single values, alike for TOML, flags and Python arguments."""

import math
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from enum import StrEnum
from functools import partial
from typing import Any

from commonwatt.economics.rules import Dynamics, Game, Incentive, Policy
from commonwatt.errors import InputError, located, quoted, suggest
from commonwatt.limits import LARGEST_DEMAND, MAX_PERIODS, SMALLEST_DEMAND

_MOST_SHOWN = 20


class Problems:
    def __init__(self) -> None:
        self._found: list[str] = []

    def __bool__(self) -> bool:
        return bool(self._found)

    def add(self, *problems: str) -> None:
        self._found += problems
        if len(self._found) > _MOST_SHOWN:
            more = "there are more problems. Correct these first."
            raise InputError(*self._found[:_MOST_SHOWN], more)

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Keep what the block raises, and carry on after it."""
        try:
            with located(place):
                yield
        except InputError as error:
            self.add(*error.problems)

    def raise_any(self) -> None:
        if self._found:
            raise InputError(*self._found)


Check = Callable[[object], Any]


def as_text(value: object) -> str:
    """A number will do: `id = 7` and `valuation = 0` mean what they say."""
    if isinstance(value, str):
        return str.__str__(value)  # of a subclass such as numpy's, which cannot be sent
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        as_number(value)
        return str(value)
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if callable(value):
        raise InputError(
            "a function cannot be sent to a customer's process. Put it in a file, and name it as "
            '"file.py:name".'
        )
    raise InputError(f"expected text, found {describe(value)}. Put it in quotes.")


def unwrapped(value: object) -> object:
    """An array or a data frame's column as a list, so that it is read like one."""
    return value.tolist() if hasattr(value, "tolist") else value


def as_number(value: object) -> float:
    if isinstance(value := unwrapped(value), bool) or not isinstance(value, numbers.Real):
        remedy = "Write one such as 0.05, with no quotes and no unit."
        raise InputError(f"expected a number, found {describe(value)}. {remedy}")
    try:
        return float(value) + 0.0
    except OverflowError:
        raise InputError("this number is too large. Keep numbers below 1e308.") from None


def between(low: float, high: float, value: object) -> float:
    if not low <= (number := as_number(value)) <= high:
        raise InputError(f"{number:g} is out of range. Use a number from {low:g} to {high:g}.")
    return number


def as_chance(value: object) -> float:
    if not 0 <= (number := as_number(value)) <= 1:
        raise InputError(f"{number:g} is out of range. Use a share from 0 to 1: 0.05 for 5%.")
    return number


def as_process_count(value: object) -> int:
    if (count := whole(0, value)) > 2000:
        raise InputError(f"{count:,} processes are more than 2,000, the limit. Use fewer.")
    return count


def _as_periods(value: object) -> int:
    if (count := whole(1, value)) > MAX_PERIODS:
        raise InputError(
            f"{count:,} are more than {MAX_PERIODS}, the limit. Use fewer, longer ones."
        )
    return count


def by_period(check: Check, value: object) -> Any:
    """One value for all periods, or a list with one for each."""
    if isinstance(value := unwrapped(value), str | Mapping) or not isinstance(value, Iterable):
        return check(value)
    if not 0 < len(values := tuple(value)) <= MAX_PERIODS:
        raise InputError(
            f"a list has one entry for each period, {MAX_PERIODS} at most. Correct it."
        )
    checked = []
    for number, each in enumerate(values, start=1):
        with located(f"in period {number}"):
            checked.append(check(each))
    return tuple(checked)


def check_length(value: object, periods: int) -> None:
    if isinstance(value, tuple) and len(value) != periods:
        raise InputError(
            f"the list has {len(value)} entries, but periods = {periods}. Give one for each "
            "period, "
            "or a single one for all."
        )


def as_qos(value: object) -> int:
    if as_number(value) not in (0, 1):
        raise InputError(f"QoS {as_number(value):g} is not offered. Use 0 or 1.")
    return int(as_number(value))


def _as_quorum(value: object) -> float:
    if not 0 < (number := as_number(value)) <= 1:
        raise InputError(f"{number:g} is out of range. Use a share of the members, such as 0.9.")
    return number


def whole(low: int, value: object) -> int:
    number = as_number(value)
    if not (low <= number < math.inf and number.is_integer()):
        raise InputError(f"{number:g} is out of range. Use a whole number from {low} up.")
    return int(value) if isinstance(value, numbers.Integral) else int(number)


def one_of(choices: type[StrEnum], value: object) -> str:
    names = [choice.value for choice in choices]
    text = as_text(value)
    if text not in names:
        raise InputError(f"{quoted(text)} is not available. {suggest(text, names)}")
    return text


def describe(value: object) -> str:
    if isinstance(value, str):
        return f"the text {quoted(str(value))}"
    names = {bool: "true or false", dict: "a table", list: "a list", type(None): "nothing"}
    return names.get(type(value), f"a {type(value).__name__}")


SETTING_CHECKS: dict[str, Check] = {
    "game": partial(one_of, Game),
    "incentive": partial(one_of, Incentive),
    "h": lambda value: None if value is None else as_text(value),
    "dynamics": partial(one_of, Dynamics),
    "tolerance": partial(between, 1e-12, 0.1),
    "max_rounds": partial(whole, 1),
    "seed": partial(whole, 0),
    "logit_noise": partial(between, 1e-300, 1e300),
    "policy": partial(one_of, Policy),
    "deadline_ms": partial(between, 0.1, 3_600_000),
    "quorum": _as_quorum,
    "max_missed": partial(whole, 1),
    "retry_ms": lambda value: None if value is None else between(1, 3_600_000, value),
    "drop_after_s": partial(between, 0.1, 3600),
    "max_demand": partial(between, SMALLEST_DEMAND, LARGEST_DEMAND),
    "periods": _as_periods,
    "period_minutes": lambda value: None if value is None else between(1, 1440, value),
    "hosts": as_process_count,
    "aggregators": as_process_count,
}


def with_implied(settings: dict[str, Any]) -> dict[str, Any]:
    """Whoever gives a rule's or a policy's own setting, and names none, means that one."""
    implied: dict[str, Any] = {}
    if settings.get("h") is not None:
        implied["incentive"] = Incentive.CUSTOM.value
    for key, other in (("hosts", "aggregators"), ("aggregators", "hosts")):
        if settings.get(key):
            implied[other] = 0
    if "policy" not in settings and {"deadline_ms", "quorum"} <= settings.keys():
        raise InputError("quorum: deadline_ms is given too. Say which applies, with policy.")
    for key, policy in (("deadline_ms", Policy.DEADLINE), ("quorum", Policy.QUORUM)):
        if key in settings:
            implied["policy"] = policy.value
    return implied | settings
