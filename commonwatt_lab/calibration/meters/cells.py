"""Cells as readings: a number, and perhaps a unit."""

import math
import re

from commonwatt.errors import InputError, quoted
from commonwatt_lab.calibration.meters.options import UNITS
from commonwatt_lab.tabular.numbers import Notation, parse_number

CELL_UNITS = ["", *UNITS]
_UNIT_CODES = {unit.lower(): code for code, unit in enumerate(CELL_UNITS)}
_SPELLING = r"(?!mW)([kKmM]?[wW])(?:[ ·⋅*.-]?([hH]))?"  # mW is no spelling of MW
_UNIT = re.compile(rf"(?<=[0-9.,\s])[\[(]?{_SPELLING}[\])]?$|^{_SPELLING}\s+(?=[0-9.,+-])")
_OTHER_UNIT = re.compile(r"^[€$£]|([°º] ?[CF]?|m[³3]|[%€$£V])$")
_MISSING = frozenset(
    ["", "?", "-", "--", "–", "—", "null", "none", "nan", "na", "n/a", "#n/a", "missing", "\\n"]
)
_LARGEST = 1e15
_REMEMBERED = 100_000
_NAME_THE_MARK = "Name the decimal mark: --decimal point or --decimal comma."


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """With one of our units, or with none."""
    text, _ = _split_unit(cell)
    return text != "inf" and parse_number(text) is not None


def is_measurement(cell: str) -> bool:
    """A number with a unit, ours or another, so not a name. But 3W may be a flat."""
    text = _OTHER_UNIT.sub("", _split_unit(cell)[0]).strip()
    return text != cell and is_number(text) and not re.fullmatch("[0-9]{1,2}[WV]", cell)


def _split_unit(cell: str) -> tuple[str, str]:
    if unit := _UNIT.search(cell):
        return (cell[: unit.start()] + cell[unit.end() :]).strip(), "".join(unit.groups(""))
    return cell, ""


class Numbers(dict[str, float]):
    """numbers[cell] is the cell's value, or NaN. A dictionary, because readings repeat a lot."""

    def __init__(self, mark: str | None, separator: str) -> None:
        """A workbook has no separator."""
        super().__init__()
        self._notation, self._is_workbook = Notation(separator), not separator
        self._notation.stated = mark
        self._is_settled = bool(mark)
        self._assumed: set[str] = set()  # the marks of ambiguous cells, taken as decimal for now
        self.has_units = False

    def __missing__(self, cell: str) -> float:
        value = math.nan if is_missing(cell) else self._parse(cell)
        if len(self) < _REMEMBERED:
            self[cell] = value
        return value

    def settle(self) -> bool:
        """Whether the whole file bears out the values given so far. If not, reading it again
        raises the error, with its line."""
        self._is_settled = True
        self.clear()
        return all(map(self._notation.is_decimal, self._assumed))

    def _parse(self, cell: str) -> float:
        text, number = cell, parse_number(cell)
        if not number:
            text, _ = _split_unit(cell)
            number, self.has_units = parse_number(text), True
        if not number or text == "inf":
            raise InputError(
                f"{quoted(cell)} is not a number, plain or in {', '.join(UNITS)}. "
                "Write one, or leave the cell empty."
            )
        value, mark, is_ambiguous = number
        if abs(value) > _LARGEST:
            raise InputError(f"{quoted(cell)} is too large for a reading. Correct or empty it.")
        if self._is_settled:
            return self._notation.number(text, _NAME_THE_MARK) if is_ambiguous else value
        if is_ambiguous:
            self._assumed.add(mark)
        elif not (self._is_workbook and "e" in cell):  # a stored number, spelt by us
            self._notation.observe(number)
        return value


class UnitCodes(Numbers):
    """Gives a cell's index in CELL_UNITS, so that a layout arranges units as it does values."""

    def _parse(self, cell: str) -> float:
        return _UNIT_CODES[_split_unit(cell)[1].lower()]
