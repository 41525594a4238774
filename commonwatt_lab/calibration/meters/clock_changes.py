"""Recognises daylight saving in wall-clock times, with no time zone to go by.

The dates are those of Europe, North America, Australia and New Zealand.
"""

from datetime import date

import numpy as np

from commonwatt_lab.calibration.meters.records import DAY, Bools, Ints

# The month, and the first day of the week in which the Sunday falls.
_BACK = ((10, 25), (11, 1), (4, 1))
_FORWARD = ((3, 25), (3, 8), (10, 1), (9, 24))


def may_go_forward(day: int) -> bool:
    return _is_sunday_in(day, _FORWARD)


def second_pass(starts: Ints, minutes: int) -> Bools | None:
    """Marks the later readings of an hour that stands twice because clocks went back."""
    order = np.argsort(starts, kind="stable")
    repeats = order[1:][np.diff(starts[order]) == 0]
    marked = np.zeros(len(starts), dtype=np.bool_)
    days = starts[repeats] // DAY
    for day in np.unique(days):
        if _is_sunday_in(int(day), _BACK):
            places = repeats[days == day]
            clock = starts[places] % DAY
            at_night = clock < 240
            places, clock = places[at_night], clock[at_night]
            # Stamps at the end of a reading move the hour by one reading.
            is_one_hour = len(clock) * minutes == 60 and bool(np.all(np.diff(clock) == minutes))
            marked[places] = is_one_hour and clock[0] >= 60 - minutes
    return marked if marked.any() else None


def _is_sunday_in(day: int, weeks: tuple[tuple[int, int], ...]) -> bool:
    if day < date(1900, 1, 1).toordinal():  # data with no dates
        return False
    when = date.fromordinal(day)
    in_week = any(when.month == month and 0 <= when.day - first < 7 for month, first in weeks)
    return in_week and when.isoweekday() == 7
