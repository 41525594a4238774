"""What readings look like on their way from a file to the result.

Time is counted in minutes on the wall clock, from the day before date.fromordinal(1). Data with no
dates starts at minute 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray

from commonwatt.series import Floats

DAY = 1440
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Note = Callable[[str], None]  # reports an assumption or a repair


@dataclass(frozen=True)
class Track:
    """One meter's numbers as a table has them. Tracks may share one array of stamps."""

    id: str  # empty where the file names no meter
    stamps: Ints
    values: Floats  # NaN where a reading is missing
    label: str  # the heading or cell that may state the unit


@dataclass(frozen=True)
class Tracks:
    """All that a table holds."""

    tracks: list[Track]
    dated: bool
    timed: bool = True  # if not, the stamps only count readings: 0, 1, 2, ...
    at_end: bool | None = None  # whether stamps mark the end of a reading, if the table tells
    titles: str = ""  # the text above the header


@dataclass(frozen=True)
class Series:
    """Readings of one meter from one file, all of one length."""

    id: str
    starts: Ints
    kwh: Floats  # NaN where a reading is missing
    minutes: int
    second_pass: Bools | None = None  # marks the repeated hour when clocks go back


@dataclass(frozen=True)
class FileSeries:
    """All the series of one file."""

    name: str
    series: list[Series]
    dated: bool


@dataclass(frozen=True)
class Readings:
    """The result of reading: one table for all meters, and what was done to get it."""

    ids: list[str]  # the usable meters, in the files' order
    kwh: Floats  # by meter and period: finite, not negative, whole days from midnight
    period_minutes: int
    first_day: str  # an ISO date, or "day N" for data with no dates
    total_kwh: float  # of the chosen days as read, before anything is repaired or left out
    left_out: dict[str, str]  # why each meter is not in `ids`
    flagged: dict[str, str]  # what is doubtful about meters that are kept
    notes: list[str]  # assumptions and repairs


def day_name(day: int, dated: bool) -> str:
    """A day, for a message."""
    return date.fromordinal(day).isoformat() if dated else f"day {day + 1}"


def moment_name(minute: int, dated: bool) -> str:
    """A day and a time, for a message."""
    return f"{day_name(minute // DAY, dated)} {minute % DAY // 60:02}:{minute % 60:02}"
