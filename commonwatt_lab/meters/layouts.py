"""Tells which way time runs in a table, and has it read accordingly."""

from collections.abc import Iterable

from commonwatt.errors import InputError
from commonwatt_lab.meters import columns, headings
from commonwatt_lab.meters.cells import Numbers
from commonwatt_lab.meters.options import Settings
from commonwatt_lab.meters.records import Note, Tracks
from commonwatt_lab.meters.stamps import split_stamp
from commonwatt_lab.meters.table import Table
from commonwatt_lab.meters.time_across import read_across
from commonwatt_lab.meters.time_down import read_down

_LEAST_RUN = 4  # of headings that are times or are numbered


def read_table(table: Table, numbers: Numbers, settings: Settings, note: Note) -> Tracks:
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


def _unused(table: Table, among: Iterable[int]) -> str:
    """Names them all, as any could be a home. One may begin late, so read the rows first."""
    filled = sorted(set(among) - set(table.blank))
    return columns.listed(table, filled, len(filled))


def _runs_across(
    table: Table, run: list[int], times: list[int], meter: int | None, settings: Settings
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


def _has_times_of_day(table: Table, column: int) -> bool:
    stamps = [split_stamp(cell, numbers_too=True) for cell in table.column(column)]
    if any(stamp and stamp.second for stamp in stamps):
        return True
    # Sorted by time, the first rows of a long table may all be of one midnight.
    is_narrow = len(headings.numbered_columns(table.header)) < _LEAST_RUN
    return is_narrow and len(set(stamps)) == 1 and table.width < 24


def _leading_id(
    table: Table, others: list[int], times: list[int], has_run: bool, note: Note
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


def _check_untimed(table: Table, rest: list[int], values: list[int], settings: Settings) -> None:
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
