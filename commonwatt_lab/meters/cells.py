"""Cells as numbers, whichever decimal mark they use."""

import math
import re

from commonwatt.errors import InputError, quoted

_MISSING = frozenset(
    ["", "?", "-", "--", "–", "—", "null", "none", "nan", "na", "n/a", "#n/a", "missing", "\\n"]
)
_PLAIN = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1,500 is 1.5 or 1500
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([., '’\xa0\u202f])[0-9]{3}(\1[0-9]{3})*([.,][0-9]+)?")
_LARGEST = 1e15
_REMEMBERED = 100_000


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    text = cell.replace("−", "-")
    return len(text) < 50 and _plain(text) is not None


class Numbers(dict[str, float]):
    """numbers[cell] is the cell's value, or NaN. A dictionary, because readings repeat a lot."""

    def __init__(self, mark: str | None, separator: str) -> None:
        super().__init__()
        self._mark, self._separator = mark, separator
        self._marks_seen: set[str] = set()
        self._doubtful: dict[str, str] = {}  # an example for each mark

    def __missing__(self, cell: str) -> float:
        value = math.nan if is_missing(cell) else self._parse(cell)
        if len(self) < _REMEMBERED:
            self[cell] = value
        return value

    def check_marks(self) -> None:
        """Cells such as 1,500 were read as decimals. The rest of the file must bear that out."""
        for mark, cell in self._doubtful.items():
            usual = mark == "." and self._separator != ";" and not self._marks_seen
            if not usual and self._marks_seen != {mark}:
                raise InputError(
                    f"{quoted(cell)} could be a decimal or a number of thousands. "
                    "Name the decimal mark: --decimal point or --decimal comma."
                )

    def _parse(self, cell: str) -> float:
        text = cell.replace("−", "-")
        plain = _plain(text) if len(text) < 50 else None
        if plain is None:
            raise InputError(f"{quoted(cell)} is not a number. Write one, or leave the cell empty.")
        if either := _EITHER.fullmatch(text):
            if self._mark is None:
                self._doubtful.setdefault(either[1], cell)
            elif self._mark != either[1]:
                plain = text.replace(either[1], "")
        else:
            self._marks_seen.update(mark for mark in ".," if mark in plain)
        value = float(plain.replace(",", "."))
        if abs(value) > _LARGEST:
            raise InputError(f"{quoted(cell)} is too large for a reading. Correct or empty it.")
        return value


def _plain(text: str) -> str | None:
    """The number with no marks between thousands, or None if the text is not one."""
    if _PLAIN.fullmatch(text):
        return text
    grouped = _GROUPED.fullmatch(text)
    if grouped and not (grouped[3] or "").startswith(grouped[1]):
        return text.replace(grouped[1], "")
    return None
