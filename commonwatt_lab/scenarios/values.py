"""Checks of single values, alike for TOML, flags and Python arguments."""

import math
import numbers
from collections.abc import Callable
from enum import StrEnum
from functools import partial
from typing import Any

from commonwatt.economics.rules import Dynamics, Game, Incentive
from commonwatt.errors import InputError, quoted, suggest


def as_text(value: object) -> str:
    """A number will do: `id = 7` and `valuation = 0` mean what they say."""
    if isinstance(value, str):
        return value
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        as_number(value)
        return str(value)
    raise InputError(f"expected text, found {_describe(value)}. Put it in quotes.")


def as_number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"expected a number, found {_describe(value)}. Write it without quotes.")
    try:
        return float(value) + 0.0
    except OverflowError:
        raise InputError("this number is too large. Keep numbers below 1e308.") from None


def _between(low: float, high: float, value: object) -> float:
    if not low <= (number := as_number(value)) <= high:
        raise InputError(f"{number:g} is out of range. Use a number from {low:g} to {high:g}.")
    return number


def _whole(low: int, value: object) -> int:
    number = as_number(value)
    if not (low <= number < math.inf and number.is_integer()):
        raise InputError(f"{number:g} is out of range. Use a whole number from {low} up.")
    return value if isinstance(value, int) else int(number)


def _one_of(choices: type[StrEnum], value: object) -> str:
    names = [choice.value for choice in choices]
    text = as_text(value)
    if text not in names:
        raise InputError(f"{quoted(text)} is not available. {suggest(text, names)}")
    return str(text)


def _describe(value: object) -> str:
    if isinstance(value, str):
        return f"the text {quoted(value)}"
    names = {bool: "true or false", dict: "a table", list: "a list", type(None): "nothing"}
    return names.get(type(value), f"a {type(value).__name__}")


SETTING_CHECKS: dict[str, Callable[[object], Any]] = {
    "game": partial(_one_of, Game),
    "incentive": partial(_one_of, Incentive),
    "h": lambda value: None if value is None else as_text(value),
    "dynamics": partial(_one_of, Dynamics),
    "tolerance": partial(_between, 1e-12, 0.1),
    "max_rounds": partial(_whole, 1),
    "seed": partial(_whole, 0),
    "logit_noise": partial(_between, 1e-300, 1e300),
}
