"""Seeded draws of a parameter, which stay the same in later versions of numpy."""

import hashlib
import math
import re
from typing import NamedTuple

import numpy as np

from commonwatt.errors import InputError, quoted, suggest
from commonwatt.series import Floats

_CALL = re.compile(r"\s*(\w+)\s*\(([^,;()]+)[,;]([^,;()]+)\)\s*")
_ARGUMENTS = {
    "uniform": "low, high",
    "spread": "first, last",
    "normal": "mean, standard deviation",
    "lognormal": "median, standard deviation of the logarithm",
}


class Distribution(NamedTuple):
    """A distribution of two numbers, such as uniform(10, 11)."""

    kind: str
    first: float
    second: float

    def draw(self, count: int, *occasion: object) -> Floats:
        """So many values. The first ones do not depend on `count`, except in a spread."""
        _, first, second = self
        if self.kind == "spread":
            return first + (second - first) * (np.arange(count) / max(count - 1, 1))
        shares = uniforms(count, *occasion)
        if self.kind == "uniform":
            return first + (second - first) * shares
        from scipy.special import ndtri  # slow to import

        deviations: Floats = second * ndtri(shares)
        with np.errstate(over="ignore"):
            return first + deviations if self.kind == "normal" else first * np.exp(deviations)


def uniforms(count: int, *occasion: object) -> Floats:
    """Numbers strictly between 0 and 1, from the raw bits, whose stream numpy keeps fixed."""
    seed = int.from_bytes(hashlib.sha256(repr(occasion).encode()).digest())
    bits = np.random.PCG64(seed).random_raw(count)
    return ((bits >> np.uint64(12)) + 0.5) / 2**52


def is_distribution(text: str) -> bool:
    """Whether a text is meant as a distribution, where it might also be an expression."""
    return text.partition("(")[0].strip() in _ARGUMENTS


def as_distribution(text: str) -> Distribution:
    """Read a distribution's text."""
    if not (call := _CALL.fullmatch(text)):
        raise InputError(
            f"{quoted(text)} is no distribution. Write one such as uniform(10, 11), or a number "
            "without quotes."
        )
    if (kind := call[1]) not in _ARGUMENTS:
        raise InputError(f"unknown distribution {quoted(kind)}. {suggest(kind, _ARGUMENTS)}")
    try:
        first, second = float(call[2]), float(call[3])
    except ValueError:
        first = second = math.nan
    sound = {"uniform": first <= second, "normal": second >= 0, "lognormal": second >= 0 < first}
    if not (math.isfinite(second - first) and sound.get(kind, True)):
        raise InputError(f"{quoted(text)} is not sound. Write {kind}({_ARGUMENTS[kind]}).")
    return Distribution(kind, first, second)
