"""Tables with a column for each time: a row for each meter, or for each meter and day."""

import numpy as np

from commonwatt.errors import InputError
from commonwatt.expressions.operations import Floats
from commonwatt_lab.meters import clock_changes, headings
from commonwatt_lab.meters.cells import Numbers
from commonwatt_lab.meters.grouping import group_rows
from commonwatt_lab.meters.options import Settings
from commonwatt_lab.meters.records import DAY, Ints, Note, Track, Tracks
from commonwatt_lab.meters.stamps import Stamps, split_stamp
from commonwatt_lab.meters.table import Table

_PER_DAY = {25: 24, 50: 48, 100: 96}  # tables with room for the day on which clocks go back


def read_across(
    table: Table,
    run: list[int],
    times: list[int],
    meter: int | None,
    unit: int | None,
    numbers: Numbers,
    settings: Settings,
    note: Note,
) -> Tracks:
    if meter is None and not times and len(table.sample) > 1:
        raise InputError("no column names the meters. Choose one with --id-column.")
    dates, groups = group_rows(table, run, times[:1], meter, unit, numbers)
    if not dates.dated:
        raise InputError("the rows have times but no dates. Give each a date like 2024-01-31.")
    header = Stamps()
    has_times = bool(split_stamp(table.header[run[0]]))
    if has_times:
        offsets = _heading_minutes([table.header[column] for column in run], header, settings, note)
    else:
        offsets = np.arange(len(run)) * (_minutes_by_count(len(run)) if times else 1)
    is_dated = has_times and header.dated
    midnights = dates.minutes(settings.date_order, note) // DAY * DAY if dates else None
    tracks = []
    for (name, unit_cell), (days, readings) in groups.items():
        values: Floats = np.frombuffer(readings)
        if midnights is None or is_dated:
            stamps = offsets if len(days) == 1 else np.tile(offsets, len(days))
        elif has_times:
            stamps = np.add.outer(midnights[np.array(days)], offsets).ravel()
        else:
            block = values.reshape(len(days), -1)
            stamps, values = _numbered_days(midnights[np.array(days)], offsets, block, note)
        tracks.append(Track(name, stamps, values, unit_cell or _label(table, run)))
    at_end = bool(offsets.min() % DAY and not offsets.max() % DAY) if has_times else False
    timed = has_times or bool(times)
    return Tracks(tracks, is_dated or bool(times), timed, None if is_dated else at_end)


def _label(table: Table, run: list[int]) -> str:
    """The unit may stand in the corner, as in "Meter / kWh"."""
    heading = table.header[run[0]]
    return heading if headings.units_in(heading) else table.header[0]


def _heading_minutes(cells: list[str], stamps: Stamps, settings: Settings, note: Note) -> Ints:
    order = [stamps[cell,] for cell in cells]
    minutes = stamps.minutes(settings.date_order, note)[order]
    if not stamps.dated and np.median(np.diff(minutes)) > 0:  # 00:00 after 23:30 is the next day
        minutes += DAY * np.cumsum(np.diff(minutes, prepend=minutes[0]) < -DAY // 2)
    return minutes


def _minutes_by_count(count: int) -> int:
    per_day = _PER_DAY.get(count, count)
    if per_day not in (24, 48, 72, 96, 144, 288, DAY):
        raise InputError(
            f"{count} numbered columns do not make a day of readings. "
            "Head each column with its time, such as 00:30."
        )
    return DAY // per_day


def _numbered_days(
    midnights: Ints, offsets: Ints, block: Floats, note: Note
) -> tuple[Ints, Floats]:
    """Numbered readings run on through a clock change, so that day has 23 or 25 hours of them."""
    step = int(offsets[1])
    stamps = np.add.outer(midnights, offsets)
    kept = np.broadcast_to(offsets < DAY, block.shape).copy()
    lengths = step * (block.shape[1] - np.argmax(~np.isnan(block[:, ::-1]), axis=1))
    for row in np.flatnonzero((lengths != DAY) & ~np.isnan(block).all(axis=1)):
        if lengths[row] > DAY:
            stamps[row, offsets >= 180] -= 60
        elif lengths[row] == DAY - 60 and clock_changes.may_go_forward(midnights[row] // DAY):
            stamps[row, offsets >= 120] += 60
        else:
            continue
        kept[row] = offsets < lengths[row]
        note("On days with 23 or 25 hours of readings, the clocks were taken to change at 02:00.")
    return stamps[kept], block[kept]
