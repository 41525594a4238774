"""A file's table: its titles, its header, and its rows without totals and remarks."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice, repeat

from commonwatt.errors import InputError, quoted
from commonwatt.formatting import counted
from commonwatt_lab.calibration.meters import headings
from commonwatt_lab.calibration.meters.cells import is_missing, is_number
from commonwatt_lab.calibration.meters.records import Note
from commonwatt_lab.calibration.meters.stamps import split_stamp
from commonwatt_lab.tabular.tables import Row

_LEADING_COLUMNS = 36  # enough to tell a row of readings from a title or a header


def width_of(cells: list[str]) -> int:
    """A row's length, without the empty cells at its end."""
    return next((index + 1 for index in reversed(range(len(cells))) if cells[index]), 0)


def usual_width(rows: list[list[str]]) -> int:
    """The width that most rows have."""
    return Counter(map(width_of, rows)).most_common(1)[0][0]


def is_row_of_units(header: list[str], cells: list[str]) -> bool:
    """Whether the row below a header holds its columns' units."""
    if width_of(header) < max(width_of(cells), 2) or any(map(_is_key_heading, cells)):
        return False
    has_unit = any(cell and not headings.without_unit(cell) for cell in cells)
    is_below_names = all(header[index] for index, cell in enumerate(cells) if cell)
    return is_below_names and (has_unit or all(map(is_missing, cells)))


def first_data_row(rows: list[list[str]]) -> int:
    """The index of the first row of readings, below any titles and header."""
    if not rows:
        raise InputError("the file is empty. Export the readings again.")
    width = usual_width(rows[len(rows) // 2 :])
    in_table = _have_stamps(rows) or [_holds_readings(row, width) for row in rows]
    # A title may hold a date and a number too, but then the header comes after it.
    for index, row in enumerate(rows):
        if all(in_table[index : index + 2]) and any(map(is_number, row)):
            while index and in_table[index - 1]:
                index -= 1
            return _with_faulty_rows(rows, index, width)
    raise InputError(
        f"no readings were found in the first {counted(len(rows), 'row')}. Export a table of "
        "plain numbers under a header, with commas, semicolons or tabs between the cells."
    )


def _have_stamps(rows: list[list[str]]) -> list[bool] | None:
    """Which rows have a stamp in the column where most do. None if there is no such column."""
    stamped = [
        {index for index, cell in enumerate(row[:_LEADING_COLUMNS]) if split_stamp(cell)}
        for row in rows
    ]
    later = stamped[len(rows) // 2 :]
    for column, count in Counter(chain.from_iterable(later)).most_common(1):
        if 2 * count > len(later):
            return [column in columns for columns in stamped]
    return None


def _holds_readings(cells: list[str], width: int) -> bool:
    leading = cells[:_LEADING_COLUMNS]
    counts_up = len(headings.numbered_columns(leading)) >= 12
    is_header = counts_up and (not cells[0] or headings.names_id(cells[0]))
    is_title = width > 1 and (not any(cells[1:]) or all(map(is_missing, cells)))
    readings = sum(is_number(cell) or is_missing(cell) for cell in cells[: min(width, 24)])
    return not is_header and not is_title and 2 * readings >= min(width, 24)


def _with_faulty_rows(rows: list[list[str]], first: int, width: int) -> int:
    """A faulty row at the top must be reported, not taken for the header."""
    if width == 1:
        units = [index for index in range(first) if not headings.without_unit(rows[index][0])]
        return units[-1] + 1 if units else first
    for index in reversed(range(first)):
        row = rows[index]
        if not row[0] or any(map(_is_key_heading, row[:3])) or not any(map(is_number, row)):
            return index + 1 if 2 * sum(map(bool, row)) > width else first
    return first


def _is_key_heading(cell: str) -> bool:
    return headings.names_id(cell) or headings.names_time(cell)


_SAMPLE_ROWS = 120


class MeterTable:
    """A table's header, a sample of its rows, and then all of them as a stream."""

    def __init__(self, rows: Iterator[Row], note: Note) -> None:
        head = list(islice(rows, _SAMPLE_ROWS))
        cells = [row for _, row in head]
        first = first_data_row(cells)
        self.sample = cells[first:]
        above = cells[:first]
        units = above.pop() if len(above) > 1 and is_row_of_units(*above[-2:]) else []
        self.has_header = bool(above) and 2 * width_of(above[-1]) >= usual_width(self.sample)
        self.header_line = head[first - 1][0] if self.has_header else 0
        self._written = above.pop() if self.has_header else []
        self.header = [
            f"{name} ({unit.strip('()[]')})" if name and headings.units_in(unit) else name
            for name, unit in zip(self._written, chain(units, repeat("")), strict=False)
        ][: max(width_of(self._written), usual_width(self.sample))]
        self.header = self.header or [""] * max(map(width_of, self.sample))
        self.titles = " ".join(chain.from_iterable(above))
        self.width = len(self.header)
        self.blank = list(range(self.width))  # the columns with nothing in the rows read so far
        self._rows, self._note = chain(head[first:], rows), note

    def column(self, index: int) -> list[str]:
        """The first cells of a column that are not missing."""
        return [
            row[index] for row in self.sample if index < len(row) and not is_missing(row[index])
        ]

    def name(self, index: int) -> str:
        """A column's heading or, if it has none, its position."""
        return self.header[index] or f"column {index + 1}"

    def rows(self) -> Iterator[Row]:
        """The rows of readings, each as wide as the header."""
        width, written = self.width, self._written
        remarks, first_remark = 0, ""
        for line, cells in self._rows:
            if cells == written:
                continue
            if _is_remark(cells, width):
                remarks += 1
                first_remark = first_remark or f"line {line}, {quoted(cells[0], 30)}"
                continue
            if len(cells) != width:
                if any(cells[width:]):
                    raise InputError(
                        f"line {line}: there are {width_of(cells)} cells under {width} headings. "
                        "Put quotes around cells that hold the separator, or complete the header."
                    )
                cells = cells[:width] + [""] * (width - len(cells))
            if self.blank:
                self.blank = [column for column in self.blank if is_missing(cells[column])]
            yield line, cells
        if remarks:
            self._note(f"Skipped {counted(remarks, 'row')} of totals or remarks ({first_remark}).")


def _is_remark(cells: list[str], width: int) -> bool:
    first = cells[0]
    if first.lower().rstrip(":") in headings.TOTALS:
        return True
    if any(cells[1:]):
        return False
    # A lone cell may also be a mistyped reading, or a meter or a time with no readings.
    is_sentence = width > 1 and " " in first and not first[0].isdigit()
    is_sentence = is_sentence and not split_stamp(first) and not is_number(first)
    return first.startswith("# ") or (is_sentence and not headings.names_meter(first))
