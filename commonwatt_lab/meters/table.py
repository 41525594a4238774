"""A file's table: its titles, its header, and its rows without totals and remarks."""

from collections.abc import Iterator
from itertools import chain, islice, repeat

from commonwatt.errors import InputError, quoted
from commonwatt_lab.meters import headings
from commonwatt_lab.meters.cells import is_missing, is_number
from commonwatt_lab.meters.records import Note
from commonwatt_lab.meters.stamps import split_stamp
from commonwatt_lab.meters.table_start import first_data_row, is_row_of_units, usual_width, width_of
from commonwatt_lab.scenarios.csv_rows import Row
from commonwatt_lab.wording import counted

_SAMPLE_ROWS = 120


class Table:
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
