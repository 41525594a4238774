"""When each period is. The first begins at midnight, and the whole span repeats."""

import math
import re
from datetime import time
from typing import NamedTuple

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt.expressions.operations import Floats

_TIME = re.compile(r"\s*([0-9]{1,2}):([0-5][0-9])(:00)?\s*")
MINUTES_A_DAY = 1440


class Clock(NamedTuple):
    periods: int
    minutes: float  # of one period

    @property
    def hours(self) -> float:
        return self.minutes / 60

    @property
    def days(self) -> int:
        return math.ceil(round(self.periods * self.minutes / MINUTES_A_DAY, 9))

    def label(self, period: int) -> str:
        day, minute = divmod(round(period * self.minutes), MINUTES_A_DAY)
        return f"day {day + 1}, " * (self.days > 1) + f"{minute // 60:02}:{minute % 60:02}"

    def hours_within(self, starts: Floats, ends: Floats) -> Floats:
        """For windows given in hours, how long each lasts in each period. One that runs past the
        last midnight goes on at the first."""
        edges = np.arange(self.periods + 1) * self.hours
        shifted = (
            np.clip(edges + turn, starts[:, None], ends[:, None]) for turn in (0, 24 * self.days)
        )
        first, again = (np.diff(each, axis=1) for each in shifted)
        return np.where(first + again > 1e-9, first + again, 0.0)


def usual_minutes(periods: int) -> float:
    """An hour for a single period; otherwise a day's share, but no less than a quarter hour."""
    return 60.0 if periods == 1 else max(MINUTES_A_DAY / periods, 15.0)


def hour_of(value: str | time) -> float:
    if isinstance(value, time):
        return value.hour + value.minute / 60 + value.second / 3600
    found = _TIME.fullmatch(value)
    if not found or (hour := int(found[1]) + int(found[2]) / 60) > 24:
        raise InputError(f'{quoted(value)} is no time of day. Write one such as "18:30".')
    return hour
