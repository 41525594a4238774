"""Finds the table among a file's rows: titles above it, its header, and remarks within it."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice, repeat

from commonwatt.errors import InputError, quoted
from commonwatt_lab.meters import headings
from commonwatt_lab.meters.cells import is_missing, is_number
from commonwatt_lab.meters.records import Note
from commonwatt_lab.meters.stamps import split_stamp
from commonwatt_lab.scenarios.csv_rows import Row
from commonwatt_lab.wording import counted

_SAMPLE_ROWS = 120
_LEADING_COLUMNS = 12  # enough to tell a row of readings from a title or a header


class Table:
    def __init__(self, rows: Iterator[Row], note: Note) -> None:
        head = list(islice(rows, _SAMPLE_ROWS))
        cells = [row for _, row in head]
        first = _first_data_row(cells)
        self.sample = cells[first:]
        width = Counter(map(_width, self.sample)).most_common(1)[0][0]
        above = cells[:first]
        units = above.pop() if len(above) > 1 and _is_row_of_units(*above[-2:]) else []
        self.has_header = bool(above) and 2 * _width(above[-1]) >= width
        self._written = above.pop() if self.has_header else []
        self.header = [
            f"{name} ({unit.strip('()[]')})" if name and unit else name
            for name, unit in zip(self._written, chain(units, repeat("")), strict=False)
        ] or [""] * max(map(_width, self.sample))
        self.titles = " ".join(chain.from_iterable(above))
        self.width = len(self.header)
        self._rows, self._note = chain(head[first:], rows), note

    def column(self, index: int) -> list[str]:
        """The first cells of a column that are not missing."""
        return [
            row[index] for row in self.sample if index < len(row) and not is_missing(row[index])
        ]

    def name(self, index: int) -> str:
        return self.header[index] or f"column {index + 1}"

    def rows(self) -> Iterator[Row]:
        """The rows of readings, each as wide as the header."""
        width, written = self.width, self._written
        remarks, first_remark = 0, ""
        for line, cells in self._rows:
            if cells == written:
                continue
            if _is_remark(cells):
                remarks += 1
                first_remark = first_remark or f"line {line}, {quoted(cells[0], 30)}"
                continue
            if len(cells) != width:
                if any(cells[width:]):
                    raise InputError(
                        f"line {line}: there are {_width(cells)} cells under {width} headings. "
                        "Put quotes around cells that hold the separator, or complete the header."
                    )
                cells = cells[:width] + [""] * (width - len(cells))
            yield line, cells
        if remarks:
            self._note(f"Skipped {counted(remarks, 'row')} of totals or remarks ({first_remark}).")


def _is_remark(cells: list[str]) -> bool:
    first = cells[0]
    if first.lower().rstrip(":") in headings.TOTALS:
        return True
    # A lone word may be a meter with no readings, or a mistyped reading.
    is_sentence = first.startswith("# ") or (" " in first and not first[0].isdigit())
    return is_sentence and not any(cells[1:]) and not headings.names_meter(first)


def _width(cells: list[str]) -> int:
    return next((index + 1 for index in reversed(range(len(cells))) if cells[index]), 0)


def _is_row_of_units(header: list[str], cells: list[str]) -> bool:
    bare_units = [cell for cell in cells if cell and not headings.without_unit(cell)]
    if not bare_units or _width(header) < max(_width(cells), 2):
        return False
    is_full = all(header[index] for index, cell in enumerate(cells) if cell)
    is_header = any(headings.names_id(cell) or headings.names_time(cell) for cell in cells)
    return is_full and not is_header


def _first_data_row(rows: list[list[str]]) -> int:
    if not rows:
        raise InputError("the file is empty. Export the readings again.")
    stamped = [
        {index for index, cell in enumerate(row[:_LEADING_COLUMNS]) if split_stamp(cell)}
        for row in rows
    ]
    later = stamped[len(rows) // 2 :]
    common = Counter(chain.from_iterable(later)).most_common(1)
    if common and 2 * common[0][1] > len(later):
        in_table = [common[0][0] in columns for columns in stamped]
    else:
        width = Counter(map(_width, rows[len(rows) // 2 :])).most_common(1)[0][0]
        in_table = [_holds_readings(row, width) for row in rows]
    # A title may hold a date and a number too, but then the header comes after it.
    for index, row in enumerate(rows):
        if all(in_table[index : index + 2]) and any(map(is_number, row)):
            while index and in_table[index - 1]:
                index -= 1
            return index
    raise InputError(
        f"no readings were found in the first {counted(len(rows), 'row')}. Export a table of "
        "plain numbers under a header, with commas, semicolons or tabs between the cells."
    )


def _holds_readings(cells: list[str], width: int) -> bool:
    counting = headings.numbered_columns(cells[: 3 * _LEADING_COLUMNS])
    is_header = len(counting) >= 12 and (not cells[0] or headings.names_id(cells[0]))
    leading = cells[: 3 * _LEADING_COLUMNS]
    readings = sum(is_number(cell) or is_missing(cell) for cell in leading)
    is_title = width > 1 and not any(cells[1:])
    return not is_header and not is_title and 2 * readings >= min(width, len(leading), 24)
