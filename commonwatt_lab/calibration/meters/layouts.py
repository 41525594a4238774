"""Reads a table's readings, whether time runs down its rows or across its columns."""

from array import array
from collections import defaultdict
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt.series import Floats
from commonwatt_lab.calibration.meters import columns, headings
from commonwatt_lab.calibration.meters.cells import Numbers
from commonwatt_lab.calibration.meters.options import MeterSettings
from commonwatt_lab.calibration.meters.records import DAY, Ints, Note, Track, Tracks
from commonwatt_lab.calibration.meters.stamps import Stamps, split_stamp
from commonwatt_lab.calibration.meters.table import MeterTable
from commonwatt_lab.calibration.meters.timing import may_go_forward

Groups: TypeAlias = "dict[tuple[str, str], tuple[array[int], array[float]]]"


def group_rows(
    table: MeterTable,
    values: list[int],
    times: list[int],
    meter: int | None,
    unit: int | None,
    numbers: Numbers,
) -> tuple[Stamps, Groups]:
    """Read the rows, grouped by meter and unit.

    Each group has its rows' places among the stamps, or else their lines, and their readings.
    """
    stamps = Stamps()
    groups: Groups = defaultdict(lambda: (array("q"), array("d")))
    for line, cells in table.rows():
        try:
            name = "" if meter is None else cells[meter]
            if meter is not None and not name:
                raise InputError("the meter's id is empty. Fill it in, or remove the row.")
            places, readings = groups[name, "" if unit is None else cells[unit]]
            places.append(stamps[tuple([cells[column] for column in times])] if times else line)
            readings.extend([numbers[cells[column]] for column in values])
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    return stamps, groups


def read_down(
    table: MeterTable,
    values: list[int],
    times: list[int],
    meter: int | None,
    unit: int | None,
    numbers: Numbers,
    settings: MeterSettings,
    note: Note,
) -> Tracks:
    """Read a table with a row for each time."""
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


def _column_names(table: MeterTable, values: list[int]) -> list[str]:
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


def _positions(lines: Ints, table: MeterTable, interval: int | None, note: Note) -> Ints:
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


def _marks_end(table: MeterTable, times: list[int], stamps: Stamps) -> bool | None:
    heading = table.header[times[-1]] if times else ""
    if headings.names_start(heading):
        return False
    return True if headings.names_end(heading) or stamps.run_to_24 else None


_PER_DAY = {25: 24, 50: 48, 100: 96}  # tables with room for the day on which clocks go back


def read_across(
    table: MeterTable,
    run: list[int],
    times: list[int],
    meter: int | None,
    unit: int | None,
    numbers: Numbers,
    settings: MeterSettings,
    note: Note,
) -> Tracks:
    """Read a table with a column for each time. `run` lists those columns."""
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


def _label(table: MeterTable, run: list[int]) -> str:
    """The unit may stand in the corner, as in "Meter / kWh"."""
    heading = table.header[run[0]]
    return heading if headings.units_in(heading) else table.header[0]


def _heading_minutes(cells: list[str], stamps: Stamps, settings: MeterSettings, note: Note) -> Ints:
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
        elif lengths[row] == DAY - 60 and may_go_forward(midnights[row] // DAY):
            stamps[row, offsets >= 120] += 60
        else:
            continue
        kept[row] = offsets < lengths[row]
        note("On days with 23 or 25 hours of readings, the clocks were taken to change at 02:00.")
    return stamps[kept], block[kept]


_LEAST_RUN = 4  # of headings that are times or are numbered


def read_table(table: MeterTable, numbers: Numbers, settings: MeterSettings, note: Note) -> Tracks:
    """Find a table's layout, and read it."""
    everything = list(range(table.width))
    timed = [column for column in everything if split_stamp(table.header[column])]
    run = timed if len(timed) >= _LEAST_RUN else headings.numbered_columns(table.header)
    run = run if len(run) >= _LEAST_RUN else []
    others = sorted(set(everything) - set(run))
    times = columns.time_columns(table, others, settings.time_column)
    others = [column for column in others if column not in times]
    meter = columns.id_column(table, others, settings.id_column)
    if meter is None and table.width > 1:
        meter = _leading_id(table, others, times, bool(run), note)

    if run and _runs_across(table, run, times, meter, settings):
        rest = [column for column in others if column != meter]
        unit = columns.unit_column(table, rest)
        found = read_across(table, run, times, meter, unit, numbers, settings, note)
        if unused := _unused(table, rest):
            note(f"Not used: {unused}.")
        return found
    if times and not _has_times_of_day(table, times[-1]):
        raise InputError(
            f"{columns.listed(table, times)} has dates but no times of day. Export a reading for "
            "each hour or less, with its time."
        )
    rest = [column for column in everything if column not in times and column != meter]
    unit = columns.unit_column(table, rest)
    rest = [column for column in rest if column != unit]
    values = columns.value_columns(table, rest, settings.value_column, meter is not None)
    if not times:
        _check_untimed(table, rest, values, settings)
    found = read_down(table, values, times, meter, unit, numbers, settings, note)
    if unused := _unused(table, set(rest) - set(values)):
        note(f"Readings were taken from {columns.listed(table, values)}, not {unused}.")
    return found


def _unused(table: MeterTable, among: Iterable[int]) -> str:
    """Names them all, as any could be a home. One may begin late, so read the rows first."""
    filled = sorted(set(among) - set(table.blank))
    return columns.listed(table, filled, len(filled))


def _runs_across(
    table: MeterTable, run: list[int], times: list[int], meter: int | None, settings: MeterSettings
) -> bool:
    heading = split_stamp(table.header[run[0]])
    has_clock = bool(times) and _has_times_of_day(table, times[-1])
    if heading and has_clock and heading.date:
        raise InputError("each column is a day. Transpose the table, so that each row is one.")
    if heading:
        return True
    if has_clock or settings.value_column is not None:
        return False
    return bool(times) or (meter is not None and not headings.names_meter(table.header[run[0]]))


def _has_times_of_day(table: MeterTable, column: int) -> bool:
    stamps = [split_stamp(cell, numbers_too=True) for cell in table.column(column)]
    if any(stamp and stamp.second for stamp in stamps):
        return True
    # Sorted by time, the first rows of a long table may all be of one midnight.
    is_narrow = len(headings.numbered_columns(table.header)) < _LEAST_RUN
    return is_narrow and len(set(stamps)) == 1 and table.width < 24


def _leading_id(
    table: MeterTable, others: list[int], times: list[int], has_run: bool, note: Note
) -> int | None:
    """A first column of names is the id, whatever its heading."""
    if 0 not in others or headings.names_other_quantity(table.header[0]):
        return None
    is_narrow_or_across = not (has_run and times and _has_times_of_day(table, times[-1]))
    if not is_narrow_or_across or not columns.holds_text(table, 0):
        return None
    if columns.unit_column(table, [0]) is not None or headings.names_time(table.header[0]):
        return None
    note(f"The meters' names were taken from {columns.listed(table, [0])} (see --id-column).")
    return 0


def _check_untimed(
    table: MeterTable, rest: list[int], values: list[int], settings: MeterSettings
) -> None:
    for column in rest:
        if headings.names_time(table.header[column]) and columns.holds_text(table, column):
            raise InputError(
                f"{columns.listed(table, [column])} holds times in an unknown spelling, such as "
                f"{table.column(column)[0][:40]!r}. Write them like 2024-01-31 18:30."
            )
    are_meters = all(headings.names_meter(table.header[column]) for column in values)
    if len(values) > 1 and settings.value_column is None and not are_meters:
        raise InputError(
            "there are no times, so a meter could be a row or a column. Name the column of ids "
            "with --id-column, or add --value-column all if each column is a meter."
        )
