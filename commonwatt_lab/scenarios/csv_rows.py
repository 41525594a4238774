"""The rows of a CSV text, trimmed, with blank ones left out."""

import csv
import io
from collections.abc import Iterator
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
