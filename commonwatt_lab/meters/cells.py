"""Cells as readings."""

import math

from commonwatt.errors import InputError, quoted
from commonwatt_lab.tabular.numbers import Notation, parse_number

_MISSING = frozenset(
    ["", "?", "-", "--", "–", "—", "null", "none", "nan", "na", "n/a", "#n/a", "missing", "\\n"]
)
_LARGEST = 1e15
_REMEMBERED = 100_000
_NAME_THE_MARK = "Name the decimal mark: --decimal point or --decimal comma."


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return cell != "inf" and parse_number(cell) is not None


class Numbers(dict[str, float]):
    """numbers[cell] is the cell's value, or NaN. A dictionary, because readings repeat a lot."""

    def __init__(self, mark: str | None, separator: str) -> None:
        """A workbook has no separator."""
        super().__init__()
        self._notation, self._is_workbook = Notation(separator), not separator
        self._notation.marks.update(mark or "")
        self._is_settled = bool(mark)
        self._assumed: set[str] = set()  # the marks of ambiguous cells, taken as decimal for now

    def __missing__(self, cell: str) -> float:
        value = math.nan if is_missing(cell) else self._parse(cell)
        if len(self) < _REMEMBERED:
            self[cell] = value
        return value

    def settle(self) -> bool:
        """Whether the whole file bears out the values given so far. If not, read it again."""
        self._is_settled = True
        self.clear()
        return all(map(self._notation.is_decimal, self._assumed))

    def _parse(self, cell: str) -> float:
        if cell == "inf" or not (number := parse_number(cell)):
            raise InputError(f"{quoted(cell)} is not a number. Write one, or leave the cell empty.")
        value, mark, is_ambiguous = number
        if abs(value) > _LARGEST:
            raise InputError(f"{quoted(cell)} is too large for a reading. Correct or empty it.")
        if self._is_settled:
            return self._notation.number(cell, _NAME_THE_MARK) if is_ambiguous else value
        if is_ambiguous:
            self._assumed.add(mark)
        elif not (self._is_workbook and "e" in cell):  # a stored number, spelt by us
            self._notation.observe(number)
        return value
