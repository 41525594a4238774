"""Numbers and formulas as spreadsheets write them, with decimal commas or points."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from commonwatt.errors import InputError, quoted

_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|inf")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}([{others}][0-9]{{3}})+([{mark}][0-9]+)?")
    for mark, others in {".": ", '’\xa0\u202f", ",": ". '’\xa0\u202f"}.items()
}
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,500 is 1.5 or 1500
_DECIMAL = re.compile(r"[0-9]+([.,])[0-9]+")
_LIST = re.compile(r"\b(?:min|max)\s*\(.*\)", re.DOTALL)
_CALL = re.compile(r"\b(?:min|max)\s*\(|[(),;]")


class Decimals:
    """Reads a file's numbers in the light of the decimal marks that it uses elsewhere."""

    def __init__(self, separator: str, numbers: Iterable[str], formulas: Iterable[str]) -> None:
        self._separator = separator
        self._formula_marks = _marks_in(_LIST.sub("", text) for text in formulas)
        self._marks = self._formula_marks | _marks_in(numbers)

    def number(self, cell: str) -> float:
        text = cell.replace("−", "-")
        if _EITHER.fullmatch(text):
            mark = "," if "," in text else "."
            usual = mark == "." or self._separator == ";"
            if not (self._marks == {mark} or (usual and not self._marks)):
                raise _decimal_or_thousands(text)
        else:
            for mark, grouped in _GROUPED.items():
                if grouped.fullmatch(text):
                    text = re.sub(rf"[^-0-9{mark}]", "", text)
                    break
        text = text.replace(",", ".")
        if not _PLAIN.fullmatch(text):
            raise InputError(f"{quoted(cell)} is not a number. Write one in plain digits.")
        return float(text)

    def formula(self, cell: str) -> str:
        """The formula with decimal points, every character still in its place."""
        characters, commas = list(cell), self._decimal_commas(cell)
        # A spreadsheet rewrites the marks of numbers but not of text, so only formulas count.
        for found in _DECIMAL.finditer(cell):
            is_mark = found[1] == "." or found.start(1) in commas
            is_foreign = self._formula_marks and found[1] not in self._formula_marks
            if is_mark and is_foreign and _EITHER.fullmatch(found[0]):
                raise _decimal_or_thousands(found[0])
        for position in commas:
            characters[position] = "."
        return "".join(characters)

    def _decimal_commas(self, cell: str) -> list[int]:
        if self._separator == "," and "," not in self._marks:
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
        usual = "," in self._marks
        return [at for bracket in brackets for at in bracket.decimal_commas(cell, usual)]


def _marks_in(texts: Iterable[str]) -> set[str]:
    found = (match for text in texts for match in _DECIMAL.finditer(text))
    return {match[1] for match in found if not _EITHER.fullmatch(match[0])}


def _decimal_or_thousands(number: str) -> InputError:
    return InputError(
        f"{quoted(number)} could be a decimal or a number of thousands. "
        f"Write {re.sub('[.,]', '', number)} or {number}0."
    )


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
