"""Reads a CSV of (quantity, willingness to pay) points."""

import re
from itertools import islice
from pathlib import Path

from commonwatt.errors import InputError, located
from commonwatt_lab.scenarios.csv_rows import HEADER_WITHIN_ROWS, SEPARATORS, read_rows
from commonwatt_lab.scenarios.decimals import Decimals
from customer_agent.valuations.table import MAX_POINTS, Points

_NUMBER = re.compile(r"[-+−]?[0-9.,]*[0-9][0-9.,'’\s]*([eE][-+]?[0-9]+)?")
_QUANTITY = re.compile(r"q\b|quantity|demand|load", re.IGNORECASE)


def read_points(path: Path, text: str) -> Points:
    """Titles and a header may come first. Quantity is the first column, unless the header
    puts it second."""

    def fitting_rows(separator: str) -> int:
        rows = islice(read_rows(text, separator, path), HEADER_WITHIN_ROWS)
        return sum(sum(map(_is_number, cells)) >= 2 for _, cells in rows)

    separator = max(reversed(SEPARATORS), key=fitting_rows)  # a comma may be a decimal mark
    header: list[str] = []
    rows: list[tuple[int, list[str]]] = []
    for line, cells in islice(
        read_rows(text, separator, path), MAX_POINTS + HEADER_WITHIN_ROWS + 1
    ):
        filled = [cell for cell in cells if cell]
        if rows or any(map(_is_number, filled)):
            rows.append((line, filled))
        else:
            header = filled
    if not rows:
        raise InputError(f"{path}: no points were found. Write quantity,willingness to pay rows.")
    decimals = Decimals(separator, (cell for _, cells in rows for cell in cells[:2]), ())
    names = [bool(_QUANTITY.match(name)) for name in header]
    points = []
    for line, cells in rows:
        with located(f"{path}, line {line}"):
            has_remarks = len(header) > 2 and not any(map(_is_number, cells[2:]))
            if len(cells) < 2 or (len(cells) > 2 and not has_remarks):
                raise InputError("expected a quantity and a willingness to pay. Give just those.")
            first, second = map(decimals.number, cells[:2])
        points.append((second, first) if names[:2] == [False, True] else (first, second))
    return tuple(points)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))
