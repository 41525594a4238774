"""Checks the [network] table, its groups, and a customer's own network table."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from commonwatt.errors import InputError, located, quoted, suggest
from commonwatt_lab.scenarios.problems import Problems
from commonwatt_lab.scenarios.values import (
    Check,
    as_chance,
    as_qos,
    as_text,
    between,
    describe,
    unwrapped,
)

_MOST_GROUPS = 100
_time = partial(between, 0, 3_600_000)
CONDITION_CHECKS: dict[str, Check] = {
    "delay_ms": _time,
    "jitter_ms": _time,
    "tail_ms": _time,
    "tail_shape": partial(between, 0.5, 100),
    "loss": as_chance,
    "duplicate": as_chance,
    "reorder": as_chance,
    "reorder_ms": partial(between, 0.001, 3_600_000),
    "slow_ms": _time,
    "slow_chance": as_chance,
}


def as_table(checks: Mapping[str, Check], value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"expected a table, found {describe(value)}. Write {{delay_ms = 20}}.")
    table, problems = {}, Problems()
    for key, given in value.items():
        if key not in checks:
            problems.add(f"{key!s:.60}: unknown key. {suggest(str(key), checks)}")
            continue
        with problems.at(key):
            table[str(key)] = checks[key](given)
    problems.raise_any()
    return table


def _as_ids(value: object) -> list[str]:
    value = unwrapped(value)
    return list(map(as_text, value if isinstance(value, list | tuple) else [value]))


def _as_groups(value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not all(isinstance(v, Mapping) for v in value.values()):
        raise InputError("start each group with its name, as in [network.groups.rural].")
    if len(value) > _MOST_GROUPS:
        raise InputError(f"there are more than {_MOST_GROUPS} groups, the limit. Use fewer.")
    groups = {}
    for title, given in value.items():
        with located(str(title)):
            groups[str(title)] = group = as_table(GROUP_CHECKS, given)
            if ("customers" in group) == ("share" in group):
                raise InputError(
                    f"say who is in {quoted(str(title))}: either customers = [their ids], or a "
                    "share such as 0.05."
                )
    return groups


GROUP_CHECKS: dict[str, Check] = {"customers": _as_ids, "share": as_chance, **CONDITION_CHECKS}
NETWORK_CHECKS: dict[str, Check] = {
    **CONDITION_CHECKS,
    "qos": as_qos,
    "rate_limit": partial(between, 2, math.inf),
    "groups": _as_groups,
}
as_network: Callable[[object], dict[str, Any]] = partial(as_table, NETWORK_CHECKS)
as_own_network: Callable[[object], dict[str, Any]] = partial(as_table, CONDITION_CHECKS)
