"""Tables with a row for each time: long, with a column for each meter, or a single column."""

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt.expressions.operations import Floats
from commonwatt_lab.meters import headings
from commonwatt_lab.meters.cells import Numbers
from commonwatt_lab.meters.grouping import group_rows
from commonwatt_lab.meters.options import Settings
from commonwatt_lab.meters.records import DAY, Ints, Note, Track, Tracks
from commonwatt_lab.meters.stamps import Stamps
from commonwatt_lab.meters.table import Table


def read_down(
    table: Table,
    values: list[int],
    times: list[int],
    meter: int | None,
    unit: int | None,
    numbers: Numbers,
    settings: Settings,
    note: Note,
) -> Tracks:
    stamps, groups = group_rows(table, values, times, meter, unit, numbers)
    minutes = stamps.minutes(settings.date_order, note) if stamps else None
    names = _column_names(table, values) if meter is None else []
    tracks = []
    for (name, unit_cell), (places, readings) in groups.items():
        block: Floats = np.frombuffer(readings).reshape(-1, len(values))
        found = np.frombuffer(places, dtype=np.int64)
        if minutes is None:
            found = _positions(found, table, settings.interval, note)
        else:
            found = minutes[found] if stamps.dated else _on_successive_days(minutes[found])
        for index, column in enumerate(values):
            label = unit_cell or table.header[column]
            tracks.append(Track(name or names[index], found, block[:, index], label))
    at_end = _marks_end(table, times, stamps)
    return Tracks(tracks, dated=bool(times) and stamps.dated, timed=bool(times), at_end=at_end)


def _column_names(table: Table, values: list[int]) -> list[str]:
    if len(values) == 1:
        heading = table.header[values[0]]
        is_name = heading and not headings.names_only_a_quantity(heading)
        is_name = is_name and (heading.isdigit() or headings.names_meter(heading))
        return [headings.without_unit(heading) if is_name else ""]
    names = [headings.without_unit(table.name(column)) or table.name(column) for column in values]
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"two columns are called {quoted(name)}. Rename or remove one.")
        seen.add(name)
    return names


def _positions(lines: Ints, table: Table, interval: int | None, note: Note) -> Ints:
    """In a single column an empty line may be a missing reading, and would shift all after it."""
    positions = lines - (table.header_line + 1 if table.has_header else lines[0])
    per_day = DAY // (interval or DAY)
    if table.width == 1 and len(lines) % per_day and positions[-1] >= len(lines):
        note("Empty lines between the readings were taken as missing readings.")
        return np.asarray(positions)
    return np.arange(len(lines))


def _on_successive_days(minutes: Ints) -> Ints:
    """With times but no dates, a day begins whenever the clock starts over."""
    starts_over = np.diff(minutes, prepend=minutes[0]) < -DAY // 2
    return np.asarray(minutes + DAY * np.cumsum(starts_over))


def _marks_end(table: Table, times: list[int], stamps: Stamps) -> bool | None:
    heading = table.header[times[-1]] if times else ""
    if headings.names_start(heading):
        return False
    return True if headings.names_end(heading) or stamps.run_to_24 else None
