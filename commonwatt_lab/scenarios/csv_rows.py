"""The rows of a CSV text, trimmed, with blank ones left out."""

import csv
import io
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from commonwatt.errors import InputError

SEPARATORS = ",;\t|"
HEADER_WITHIN_ROWS = 50
Row = tuple[int, list[str]]  # its line number and its cells


def read_rows(text: str, separator: str, path: Path) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(trimmed := [cell.strip() for cell in cells]):
                yield line, trimmed
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}, line {line}: a cell runs on for too long. Close its quotes, or shorten it."
        ) from None


def find_header(
    text: str, path: Path, names: set[str], spelling: Callable[[str], str], remedy: str
) -> tuple[str, Row]:
    """The separator, and the first row with the most of these names, so title lines may come
    before it. `spelling` brings a cell to the form that the names have."""

    def resemblance(candidate: tuple[str, Row]) -> int:
        return len(set(map(spelling, candidate[1][1])) & names)

    candidates = [
        (separator, row)
        for separator in SEPARATORS
        for row in islice(read_rows(text, separator, path), HEADER_WITHIN_ROWS)
    ]
    best = max(candidates, key=resemblance, default=None)
    if best is None or not resemblance(best):
        raise InputError(f"{path}: no header row was found. {remedy}")
    return best
