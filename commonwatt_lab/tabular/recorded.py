"""Reads columns of a recorded CSV file, also after a spreadsheet has saved it."""

import csv
import math
from array import array
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt.expressions.operations import Floats
from commonwatt.files import from_cell
from commonwatt_lab.tabular.tables import HEADER_WITHIN_ROWS, SEPARATORS
from commonwatt_lab.tabular.text import open_text

_REMEDY = "Restore the file that the run wrote, or run again."


class RecordedTable:
    def __init__(self, path: Path) -> None:
        self._path, self._separator = path, ","

    def rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        with open_text(self._path) as file:
            skipped, self._separator, header = self._find_header(file)
            reader = csv.reader(file, delimiter=self._separator)
            cut_at = None
            try:
                for cells in reader:
                    cells = [cell.strip() for cell in cells]
                    if not any(cells) or [cell.lower() for cell in cells] == header:
                        continue
                    if cut_at or any(cells[len(header) :]):
                        raise csv.Error("the cells do not fit the columns")
                    if len(cells) < len(header):  # the last row may be half written
                        cut_at = reader.line_num
                    else:
                        yield skipped + reader.line_num, dict(zip(header, cells, strict=False))
            except csv.Error as error:
                line = skipped + (cut_at or reader.line_num)
                raise InputError(f"{self._path}, line {line}: {error}. {_REMEDY}") from None

    def _find_header(self, lines: Iterator[str]) -> tuple[int, str, list[str]]:
        for number, line in enumerate(islice(lines, HEADER_WITHIN_ROWS), start=1):
            for separator in SEPARATORS:
                header = [cell.strip(' "\r\n\t\xa0').lower() for cell in line.split(separator)]
                if "round" in header and len(header) > 1:
                    return number, separator, header
        raise InputError(f"{self._path}: no header with the column round was found. {_REMEDY}")

    def number(self, cell: str, name: str, line: int) -> float:
        try:  # where commas separate the cells, one in a number would separate thousands
            return (
                float(cell if self._separator == "," else cell.replace(",", "."))
                if cell
                else math.nan
            )
        except ValueError:
            place = f"{self._path}, line {line}: {name}"
            raise InputError(f"{place}: {quoted(cell)} is not a number. {_REMEDY}") from None


class RecordedColumns:
    """The named columns of numbers, with NaN for an empty cell, and one column of ids.

    RecordedColumns that the file lacks are left out, as an earlier release wrote fewer.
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
