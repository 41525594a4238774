"""Reads columns of a recorded CSV file, also after a spreadsheet has saved it."""

from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt.expressions.operations import Floats
from commonwatt.files import from_cell
from commonwatt_lab.tabular.numbers import parse_number
from commonwatt_lab.tabular.tables import HEADER_WITHIN_ROWS, find_header, rows_in
from commonwatt_lab.tabular.text import open_text

_REMEDY = "Restore the file that the run wrote, or run again."


class RecordedTable:
    """A file of any size, row by row."""

    def __init__(self, path: Path) -> None:
        self._path, self._separator = path, ","

    def rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        with open_text(self._path) as file:
            start = "".join(islice(file, HEADER_WITHIN_ROWS))
            self._separator, (first, header) = find_header(
                start, self._path, {"round"}, str.lower, f"It has the column round. {_REMEDY}"
            )
            file.seek(0)
            header, cut_at = [cell.lower() for cell in header], None
            for line, cells in rows_in(file, self._separator, f"{self._path}, line"):
                if line <= first or [cell.lower() for cell in cells] == header:
                    continue
                if cut_at or any(cells[len(header) :]):
                    place = f"{self._path}, line {cut_at or line}"
                    raise InputError(f"{place}: the cells do not fit the columns. {_REMEDY}")
                if len(cells) < len(header):  # the last row may be half written
                    cut_at = line
                else:
                    yield line, dict(zip(header, cells, strict=False))

    def number(self, cell: str, name: str, line: int) -> float:
        """NaN for an empty cell. We never write thousands, so 1,500 is a decimal."""
        with suppress(ValueError):
            return float(cell or "nan")
        if self._separator != "," and (number := parse_number(cell)):
            return number[0]
        place = f"{self._path}, line {line}: {name}"
        raise InputError(f"{place}: {quoted(cell)} is not a number. {_REMEDY}")


class RecordedColumns:
    """The named columns of numbers, with NaN for an empty cell, and one column of ids.

    Columns that the file lacks are left out, as an earlier release wrote fewer.
    """

    def __init__(self, path: Path, numbers: Sequence[str], ids: str) -> None:
        table = RecordedTable(path)
        read = {name: array("d") for name in numbers}
        places: dict[str, int] = {}
        owners = array("q")
        for line, row in table.rows():
            for name, column in read.items():
                if name in row:
                    column.append(table.number(row[name], name, line))
            if ids in row:
                owners.append(places.setdefault(from_cell(row[ids]), len(places)))
        self.numbers: dict[str, Floats] = {n: np.array(each) for n, each in read.items() if each}
        self.ids, self.owners = list(places), np.array(owners)  # each row's index in `ids`
