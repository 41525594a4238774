"""What every form of valuation comes down to."""

from collections.abc import Callable
from dataclasses import dataclass

from commonwatt.errors import InputError
from commonwatt.limits import LARGEST_DEMAND


@dataclass(frozen=True)
class Valuation:
    """v(q), and v′(q) from the right, on the range that the customer would ever consume."""

    value: Callable[[float], float]
    slope: Callable[[float], float]
    least: float
    most: float  # its max, or just past its peak


def check_limits(least: float, most: float | None) -> float:
    """The upper limit to work with, if both limits are sound."""
    if not 0 <= least < LARGEST_DEMAND:
        raise InputError(f"min is {least:g}. Use a number from 0 to below {LARGEST_DEMAND:g}.")
    if most is not None and not most >= least:
        raise InputError(f"max is {most:g}, but min is {least:g}. Use a max of at least min.")
    return LARGEST_DEMAND if most is None else min(most, LARGEST_DEMAND)
