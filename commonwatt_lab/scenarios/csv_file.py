"""Reads the customers' table: columns id, valuation, min and max."""

import csv
import io
import logging
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from commonwatt.errors import InputError, located, quoted, resembling
from commonwatt.limits import MAX_EXPRESSION_LENGTH
from commonwatt_lab.scenarios.decimals import Decimals
from commonwatt_lab.scenarios.problems import Problems
from commonwatt_lab.scenarios.scenario import MAX_CUSTOMERS, Customer, check_count

COLUMNS = ("id", "valuation", "min", "max")
_HEADER_WITHIN_ROWS = 50
_log = logging.getLogger("commonwatt")
Row = tuple[int, list[str]]  # its line number and its cells


def read_customers(path: Path, text: str, problems: Problems) -> list[tuple[str, Customer]]:
    """Each sound customer with its place. Faulty rows are added to `problems`."""
    separator, (header_line, header) = _find_header(text, path)
    with located(f"{path}, line {header_line}"):
        columns = _columns(header)
    if unused := [quoted(name) for name in columns if name and name not in COLUMNS]:
        _log.warning("%s: not used: column %s.", path, ", ".join(unused))
    below = (row for row in _rows(text, separator, path) if row[0] > header_line)
    rows = list(islice((row for row in below if row[1] != header), MAX_CUSTOMERS + 1))
    if not rows:
        _log.warning("%s: there are no customers below the header.", path)
        return []
    with located(str(path)):
        check_count(len(rows))
    records = [dict(zip(columns, cells, strict=False)) for _, cells in rows]
    decimals = Decimals(
        separator,
        numbers=(record.get(limit, "") for record in records for limit in ("min", "max")),
        formulas=(record.get("valuation", "")[:MAX_EXPRESSION_LENGTH] for record in records),
    )
    customers = []
    for (line, cells), record in zip(rows, records, strict=True):
        place = f"{path}, line {line}"
        with problems.at(place):
            _check_fit(cells, columns, record, separator)
            customers.append((place, _customer(record, decimals)))
    return customers


def _rows(text: str, separator: str, path: Path) -> Iterator[Row]:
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


def _find_header(text: str, path: Path) -> tuple[str, Row]:
    """The first row that best resembles a header, so title lines may come before it."""

    def resemblance(candidate: tuple[str, Row]) -> int:
        return len({cell.lower() for cell in candidate[1][1]} & set(COLUMNS))

    candidates = [
        (separator, row)
        for separator in ",;\t|"
        for row in islice(_rows(text, separator, path), _HEADER_WITHIN_ROWS)
    ]
    best = max(candidates, key=resemblance, default=None)
    if best is None or not resemblance(best):
        raise InputError(f"{path}: no header row was found. Start with the line id,valuation")
    return best


def _columns(header: list[str]) -> list[str]:
    columns = [cell.lower() for cell in header]
    for cell, name in zip(header, columns, strict=True):
        # Remarks and addresses may stand beside ours, but a misspelt limit must not be lost.
        absent = [known for known in COLUMNS if known not in columns]
        meant = [known for known in absent if name.startswith(known)] or resembling(name, absent)
        if name not in COLUMNS and meant:
            raise InputError(f"unknown column {quoted(cell)}. Did you mean {meant[0]!r}?")
        if name in COLUMNS and columns.count(name) > 1:
            raise InputError(f"the column {quoted(cell)} stands twice. Remove one.")
    for name in ("id", "valuation"):
        if name not in columns:
            raise InputError(f"the column {name!r} is missing. Add it.")
    return columns


def _check_fit(cells: list[str], columns: list[str], record: dict[str, str], sign: str) -> None:
    named = {index for index, name in enumerate(columns) if name}
    stray = [cell for index, cell in enumerate(cells) if cell and index not in named]
    valuation = record.get("valuation", "")
    following = cells[columns.index("valuation") + 1 :]
    cut_in_brackets = valuation.count("(") > valuation.count(")") and ")" in "".join(following)
    if stray or cut_in_brackets:
        raise InputError(
            f"the cells do not fit the columns. Put quotes around any cell that holds {sign!r}, "
            "and leave cells without a header empty."
        )
    if "\n" in record.get("id", "") and not valuation:
        raise InputError("a quote is never closed. Close it.")


def _customer(record: dict[str, str], decimals: Decimals) -> Customer:
    limits = {}
    for name in ("min", "max"):
        if record.get(name):
            with located(name):
                limits[name] = decimals.number(record[name])
    valuation = record.get("valuation", "")
    if len(valuation) <= MAX_EXPRESSION_LENGTH:
        with located("valuation"):
            valuation = decimals.formula(valuation)
    return Customer(record.get("id", ""), valuation, **limits)
