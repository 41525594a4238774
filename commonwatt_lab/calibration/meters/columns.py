"""Which columns hold the meter, the time and the readings."""

import re
from collections.abc import Callable, Collection

from commonwatt.errors import InputError, quoted
from commonwatt.formatting import some_of
from commonwatt_lab.calibration.meters import headings
from commonwatt_lab.calibration.meters.cells import is_measurement, is_number
from commonwatt_lab.calibration.meters.stamps import Stamp, split_stamp
from commonwatt_lab.calibration.meters.table import MeterTable
from commonwatt_lab.tabular.numbers import parse_number


def listed(table: MeterTable, columns: Collection[int], shown: int = 8) -> str:
    """These columns' names, for a message."""
    return some_of([table.name(column) for column in columns], shown)


def named_column(table: MeterTable, flag: str, name: str) -> int:
    """The column with this heading, or at this position."""
    wanted = name.strip().casefold()
    for simplified in (str, headings.without_unit):
        names = [simplified(table.name(column)).casefold() for column in range(table.width)]
        if names.count(wanted) == 1:
            return names.index(wanted)
    if wanted in map(str, range(1, table.width + 1)):
        return int(wanted) - 1
    raise InputError(
        f"{flag}: no single column is called {quoted(name)}. "
        f"Give its position, or one of: {listed(table, range(table.width))}."
    )


def time_columns(table: MeterTable, among: list[int], named: str | None) -> list[int]:
    """The columns with a reading's time: none, one, or a date and a time of day."""
    chosen = None if named is None else named_column(table, "--time-column", named)
    stamps = {column: _stamps(table, column, column == chosen) for column in among}
    dates = [column for column in among if any(stamp.date for stamp in stamps[column])]
    clocks = [column for column in among if stamps[column] and column not in dates]
    if chosen is not None and chosen not in dates + clocks:
        raise InputError(
            f"--time-column: {quoted(table.name(chosen))} holds no dates or times. "
            "Name another column, or write them like 2024-01-31 18:30."
        )
    full = [column for column in dates if len({stamp.second for stamp in stamps[column]}) > 1]
    if chosen in full or (full and chosen is None):
        return _one_of(table, full, chosen)
    return _one_of(table, dates, chosen) + _one_of(table, clocks, chosen)


def id_column(table: MeterTable, among: list[int], named: str | None) -> int | None:
    """The column that names the meters, if there is one."""
    if named is not None:
        return named_column(table, "--id-column", named)
    found = [column for column in among if headings.names_id(table.header[column])]
    # "Meter" may also head a meter's readings.
    found = [column for column in found if not _mostly(table, column, _is_reading)]
    if len(found) > 1:
        raise InputError(
            f"any of {listed(table, found)} could name the meter. Choose one with --id-column."
        )
    return found[0] if found else None


def value_columns(
    table: MeterTable, among: list[int], named: str | None, has_ids: bool
) -> list[int]:
    """The column of readings or, where the rows name no meter, one for each meter."""
    if named is not None and (named != "all" or has_ids):
        return [named_column(table, "--value-column", named)]
    numeric = [column for column in among if _may_hold_readings(table, column)]
    found = [
        column
        for column in numeric
        if named == "all" or not headings.names_other_quantity(table.header[column])
    ]
    found = [column for column in found if not headings.names_total(table.header[column])] or found
    filled = [column for column in found if table.column(column)]
    if has_ids:
        loads = [column for column in found if headings.names_load(table.header[column])]
        # Beside plain numbers under a unit, a cell such as 4.6 kW is a rating.
        stated = [column for column in loads if _is_plain_under_unit(table, column)]
        rest = set(loads) - set(stated)
        are_ratings = all(_mostly(table, column, is_measurement) for column in rest)
        found = (stated if are_ratings else []) or loads or filled or found
    quantities = [column for column in found if headings.names_only_a_quantity(table.name(column))]
    if len(filled) == 1 and filled[0] in quantities:
        found = filled
    unclear = has_ids or (named is None and (quantities or not table.has_header))
    if not found or (len(found) > 1 and unclear):
        raise InputError(
            f"it is not clear which of {listed(table, found or among)} holds the readings, as "
            "plain numbers. Name it with --value-column"
            + ("." if has_ids else ", or add --value-column all if each column is a meter.")
        )
    return found


def unit_column(table: MeterTable, among: list[int]) -> int | None:
    """The column whose cells are units, if there is one."""

    def is_unit(cell: str) -> bool:
        return not headings.without_unit(cell)

    return next((column for column in among if _mostly(table, column, is_unit)), None)


def holds_text(table: MeterTable, column: int) -> bool:
    """Whether a column has mostly words, and neither numbers nor times."""

    def is_text(cell: str) -> bool:
        return not (parse_number(cell) or is_measurement(cell) or split_stamp(cell))

    return _mostly(table, column, is_text)


def _may_hold_readings(table: MeterTable, column: int) -> bool:
    if table.has_header and not table.header[column]:
        return False
    return not table.column(column) or _mostly(table, column, is_number)


def _is_plain_under_unit(table: MeterTable, column: int) -> bool:
    plain = not _mostly(table, column, is_measurement)
    return plain and bool(headings.units_in(table.header[column]))


def _is_reading(cell: str) -> bool:
    return is_measurement(cell) or (is_number(cell) and bool(re.search(r"[.,][0-9]*[1-9]", cell)))


def _mostly(table: MeterTable, column: int, test: Callable[[str], bool]) -> bool:
    cells = table.column(column)[:20]
    return 2 * sum(map(test, cells)) > len(cells)


def _stamps(table: MeterTable, column: int, chosen: bool) -> list[Stamp]:
    numbers_too = chosen or headings.names_time(table.header[column])
    if not _mostly(table, column, lambda cell: bool(split_stamp(cell, numbers_too))):
        return []
    return [stamp for cell in table.column(column) if (stamp := split_stamp(cell, numbers_too))]


def _one_of(table: MeterTable, columns: list[int], chosen: int | None) -> list[int]:
    if chosen is not None and chosen in columns:
        return [chosen]
    starts = [column for column in columns if headings.names_start(table.header[column])]
    others = [column for column in columns if not headings.names_end(table.header[column])]
    found = starts or others or columns
    if len(found) > 1:
        raise InputError(
            f"any of {listed(table, found)} could be the time of a reading. "
            "Choose one with --time-column."
        )
    return found
