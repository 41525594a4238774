"""Formulas as spreadsheets write them, with decimal commas or points."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from commonwatt.errors import InputError, quoted
from commonwatt_lab.tabular.numbers import Notation, ambiguous, parse_number

_DECIMAL = re.compile(r"[0-9]+([.,])[0-9]+")
_LIST = re.compile(r"\b(?:min|max)\s*\(.*\)", re.DOTALL)
_CALL = re.compile(r"\b(?:min|max)\s*\(|[(),;]")


class Decimals(Notation):
    """The notation of a file that has formulas as well as numbers."""

    def __init__(self, separator: str, numbers: Iterable[str], formulas: Iterable[str]) -> None:
        decimals = (found for text in formulas for found in _DECIMAL.finditer(_LIST.sub("", text)))
        super().__init__(separator, numbers, (d[1] for d in decimals if not _is_ambiguous(d[0])))

    def formula(self, cell: str) -> str:
        """The formula with decimal points, every character still in its place."""
        characters, commas = list(cell), self._decimal_commas(cell)
        for found in _DECIMAL.finditer(cell):
            is_mark = found[1] == "." or found.start(1) in commas
            # A spreadsheet that gives the numbers commas leaves the points in formulas.
            marks = self._hints or (self.marks if found[1] == "," else set())
            if is_mark and marks and found[1] not in marks and _is_ambiguous(found[0]):
                raise ambiguous(found[0])
        for position in commas:
            characters[position] = "."
        return "".join(characters)

    def _decimal_commas(self, cell: str) -> list[int]:
        usual = "," in self.marks | self._hints
        if self._separator == "," and not usual:
            return []
        brackets = [_Bracket(takes_list=False)]
        open_brackets = brackets.copy()
        for match in _CALL.finditer(cell):
            at = match.start()
            if match[0].endswith("("):
                brackets.append(_Bracket(takes_list=match[0] != "("))
                open_brackets.append(brackets[-1])
            elif match[0] == ")":
                open_brackets = open_brackets[:-1] or open_brackets
            elif re.fullmatch(r"[0-9],[0-9]", cell[at - 1 : at + 2]):
                open_brackets[-1].between_digits.append(at)
            else:
                open_brackets[-1].separators.append(cell[at : at + 2])
        return [at for bracket in brackets for at in bracket.decimal_commas(cell, usual)]


def _is_ambiguous(text: str) -> bool:
    number = parse_number(text)
    return number is not None and number[2]


@dataclass
class _Bracket:
    takes_list: bool
    between_digits: list[int] = field(default_factory=list)
    separators: list[str] = field(default_factory=list)

    def decimal_commas(self, cell: str, usual: bool) -> list[int]:
        """`usual` says that the file has decimal commas elsewhere."""
        if not self.takes_list or not self.between_digits:
            return self.between_digits
        if "." in cell or len(self.between_digits) + len(self.separators) == 1:
            return []  # as in min(2*q,0.5) or min(q*2,5)
        clear = [sign[0] == ";" or (usual and sign == ", ") for sign in self.separators]
        if clear and all(clear):
            return self.between_digits
        raise InputError(
            f"the comma at character {self.between_digits[0] + 1} of {quoted(cell)} could be a "
            "decimal comma or separate two arguments. Write decimals with a point."
        )
