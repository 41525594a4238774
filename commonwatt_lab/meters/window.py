"""Chooses the days to use, and the length of a period."""

import math
from collections import Counter
from collections.abc import Collection
from datetime import date

import numpy as np

from commonwatt.errors import InputError
from commonwatt_lab.meters import clock_changes
from commonwatt_lab.meters.options import MAX_DAYS, Settings
from commonwatt_lab.meters.records import DAY, Note, Series, day_name
from commonwatt_lab.wording import counted

SHORTEST_PERIOD = 15


def choose_period(meters: Collection[list[Series]], named: int | None, note: Note) -> int:
    lengths = sorted({series.minutes for meter in meters for series in meter if len(series.kwh)})
    spelled = " and ".join(map(str, lengths))
    period = math.lcm(*lengths)
    if named and named % period:
        raise InputError(
            f"--interval: readings of {spelled} min do not add up to periods of {named} min. "
            f"Use a multiple of {period}min, or leave it out."
        )
    period = named or period
    if period < SHORTEST_PERIOD:
        period = math.lcm(period, SHORTEST_PERIOD)
    if lengths != [period]:
        note(f"Readings of {spelled} min were added up to periods of {period} min.")
    return period


def choose_days(
    meters: Collection[list[Series]], dated: bool, settings: Settings, note: Note
) -> range:
    covered, complete = _coverage(meters)
    if not covered:
        raise InputError("every reading is missing. Check the export, and --value-column.")
    span = range(min(covered), max(covered) + 1)
    extent = f"The data runs from {day_name(span[0], dated)} to {day_name(span[-1], dated)}"
    if settings.day is not None:
        if isinstance(settings.day, date) and not dated:
            raise InputError("--day: the data has no dates. Give a number: 1 is its first day.")
        day = settings.day
        first = day.toordinal() if isinstance(day, date) else span[0] * dated + day - 1
        days = range(first, first + (settings.days or 1))
        if days[0] not in span or days[-1] not in span:
            raise InputError(
                f"--day {day}, for {counted(len(days), 'day')}, lies outside the data. {extent}: "
                "choose --day and --days within that."
            )
        return days
    if settings.days and settings.days > len(span):
        raise InputError(
            f"--days: {settings.days} is too many. {extent}: use {len(span)} or fewer."
        )
    if settings.days is None and len(span) <= MAX_DAYS:
        # A last reading at midnight, say, must not bring in a day that would be all made up.
        solid = [day for day in span if 2 * covered[day] > max(covered.values())]
        days, choice = range(solid[0], solid[-1] + 1), "the rest is mostly missing"
    else:
        days, choice = _best_run(span, settings.days or MAX_DAYS, covered, complete)
    if days != span:
        used = " to ".join(day_name(day, dated) for day in sorted({days[0], days[-1]}))
        note(f"{extent}, of which {used} was used: {choice} (see --day and --days).")
    return days


def _best_run(
    span: range, count: int, covered: Counter[int], complete: set[int]
) -> tuple[range, str]:
    firsts = sorted({min(day, span.stop - count) for day in covered})
    runs = [range(first, first + count) for first in firsts]
    for run in runs:
        if complete.issuperset(run):
            return run, f"the first {counted(count, 'complete day')}"
    best = max(runs, key=lambda run: sum(covered[day] for day in run))
    while not covered[best[-1]]:
        best = best[:-1]
    return best, "the days with the most readings"


def _coverage(meters: Collection[list[Series]]) -> tuple[Counter[int], set[int]]:
    """The minutes that have a reading on each day, and the days that most meters have in full."""
    covered: Counter[int] = Counter()
    present: Counter[int] = Counter()
    full: Counter[int] = Counter()
    for meter in meters:
        own: Counter[int] = Counter()
        for minutes in {series.minutes for series in meter}:
            starts = [each.starts[~np.isnan(each.kwh)] for each in meter if each.minutes == minutes]
            ordered = np.sort(np.concatenate(starts))
            distinct = ordered[np.diff(ordered, prepend=-DAY) > 0]
            days, counts = np.unique(distinct // DAY, return_counts=True)
            own.update(dict(zip(days.tolist(), (counts * minutes).tolist(), strict=True)))
        for day, length in own.items():
            covered[day] += min(length, DAY)
            present[day] += 1
            full[day] += length >= DAY or (length == DAY - 60 and clock_changes.may_go_forward(day))
    most = max(present.values(), default=0)
    return covered, {day for day, count in full.items() if 2 * count > most}
