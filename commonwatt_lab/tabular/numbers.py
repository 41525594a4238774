"""Cells as numbers, whichever decimal mark their file uses."""

import re
from collections.abc import Iterable

from commonwatt.errors import InputError, quoted

_PLAIN = re.compile(r"[-+]?(?=[.,]?[0-9])[0-9]*(?:([.,])[0-9]*)?(?:[eE][-+]?[0-9]+)?|inf")
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,500 is 1.5 or 1500
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([., ])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")
_AS_SPACES = str.maketrans("'’\xa0\u202f", "    ")
_OTHER_MARK = {".": ",", ",": ".", " ": ""}

Number = tuple[float, str, bool]  # the value, the decimal mark if any, and whether it is ambiguous


def parse_number(cell: str) -> Number | None:
    """What a cell says by itself. An ambiguous one is taken as a decimal."""
    text = cell.replace("−", "-")
    if plain := _PLAIN.fullmatch(text):
        is_ambiguous = len(text) < 9 and bool(_AMBIGUOUS.fullmatch(text))  # the length is quicker
        return float(text.replace(",", ".")), plain[1] or "", is_ambiguous
    if grouped := _GROUPED.fullmatch(text.translate(_AS_SPACES)):
        digits = grouped[0].replace(grouped[1], "").replace(",", ".")
        return float(digits), grouped[2] or _OTHER_MARK[grouped[1]], False
    return None


def ambiguous(cell: str, remedy: str = "") -> InputError:
    remedy = remedy or f"Write {re.sub('[.,]', '', cell)} or {cell}0."
    return InputError(f"{quoted(cell)} could be a decimal or a number of thousands. {remedy}")


class Notation:
    """How one file writes numbers, judged from all the cells that are read as numbers.

    They can bear out a decimal, but never make it a number of thousands: a cell may have been typed
    by somebody else. Only a `stated` mark does that. `hints` are marks found in text, which a
    spreadsheet does not rewrite as it does numbers.
    """

    def __init__(
        self, separator: str, cells: Iterable[str] = (), hints: Iterable[str] = ()
    ) -> None:
        self._separator, self._hints = separator, set(hints)
        self.marks: set[str] = set()
        self.stated: str | None = None
        self._has_hundreds = False
        for number in filter(None, map(parse_number, cells)):
            self.observe(number)

    def observe(self, number: Number) -> None:
        value, mark, is_ambiguous = number
        if not mark:
            self._has_hundreds |= 100 <= abs(value) < 1000
        elif not is_ambiguous:
            self.marks.add(mark)

    def is_decimal(self, mark: str) -> bool | None:
        """Whether this is the decimal mark, or None if the file does not tell."""
        if self.stated:
            return mark == self.stated
        if shown := self.marks or self._hints:
            return shown == {mark} or None
        if self._separator == ";":
            return (mark == "," and not self._has_hundreds) or None
        return mark == "." or None

    def number(self, cell: str, remedy: str = "") -> float:
        """`remedy` is for an ambiguous cell, where there is a better one than to rewrite it."""
        if not (number := parse_number(cell)):
            raise InputError(f"{quoted(cell)} is not a number. Write one in plain digits.")
        value, mark, is_ambiguous = number
        if not is_ambiguous or (is_decimal := self.is_decimal(mark)):
            return value
        if is_decimal is None:
            raise ambiguous(cell, remedy)
        return float(round(1000 * value))
