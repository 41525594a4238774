"""Cells as readings: their numbers, and the unit that those are in."""

import math
import re
from collections import defaultdict

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt_lab.calibration.meters import headings
from commonwatt_lab.calibration.meters.options import UNITS
from commonwatt_lab.calibration.meters.records import Ints, Note, Tracks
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
    """Whether a cell stands for no reading."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with one of our units or with none."""
    text, _ = _split_unit(cell)
    return text != "inf" and parse_number(text) is not None


def is_measurement(cell: str) -> bool:
    """Whether a cell is a number with a unit, ours or another. But 3W may be a flat."""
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


_LARGEST_IN_KILO = 10  # a home's mean reading in kW or kWh is below this, and in W or Wh above
_ASK = "Add --unit with one of: " + ", ".join(UNITS) + "."


def kwh_per_unit(unit: str, minutes: int) -> float:
    """The energy in a reading of 1 in this unit, over so many minutes."""
    return UNITS[unit] * (1 if unit.endswith("h") else minutes / 60)


def find_units(found: Tracks, named: str | None, note: Note) -> dict[str, str]:
    """The unit for each label of a track."""
    stated = {track.label: headings.units_in(track.label) for track in found.tracks}
    anywhere = set().union(*stated.values()) or headings.units_in_titles(found.titles)
    if named:
        if anywhere and named not in anywhere:
            note(f"The file says {' and '.join(sorted(anywhere))}, but --unit {named} was used.")
        return dict.fromkeys(stated, named)
    if not anywhere:
        return dict.fromkeys(stated, _unstated(found, note))
    units = {}
    for label, own in stated.items():
        if len(own or anywhere) > 1 or (not own and any(stated.values())):
            options = " or ".join(sorted(own or anywhere))
            raise InputError(f"it is not clear whether {quoted(label)} is in {options}. {_ASK}")
        (units[label],) = own or anywhere
    _note_converted(set(units.values()), note)
    return units


def find_cell_units(
    found: Tracks, codes: list[Ints], named: str | None, note: Note
) -> dict[str, str]:
    """A cell's own unit always holds. This is the unit of the other cells, for each label."""
    in_cells: dict[str, set[str]] = defaultdict(set)
    for track, own in zip(found.tracks, codes, strict=True):
        telling = (own > 0) | (np.abs(track.values) > 0)  # a bare 0 needs no unit
        in_cells[track.label].update(CELL_UNITS[code] for code in np.unique(own[telling]))
    units, used = {}, set()
    for label, written in in_cells.items():
        stated = (
            {named} if named else headings.units_in(label) or headings.units_in_titles(found.titles)
        )
        options = stated if named else stated | written - {""}
        name = quoted(label) if label else "the readings"
        if "" in written and len(options) != 1:
            either = f", and could be in {' or '.join(sorted(options))}" * bool(options)
            raise InputError(f"some cells of {name} have no unit{either}. {_ASK}")
        units[label] = min(options, default="kWh")
        used |= {unit or units[label] for unit in written}
        if stated and (others := sorted(written - stated - {""})):
            source = "--unit" if named else "the header"
            note(
                f"Cells that say {' or '.join(others)} were read so, although {source} says "
                f"{' or '.join(sorted(stated))}."
            )
        if "" in written:
            note(f"Cells with no unit were taken as {units[label]} (see --unit).")
    _note_converted(used, note)
    return units


def _note_converted(units: set[str], note: Note) -> None:
    if converted := sorted(units - {"kWh"}):
        note(f"Readings in {' and '.join(converted)} were converted to kWh.")


def _unstated(found: Tracks, note: Note) -> str:
    kinds = {headings.kind_of_quantity(track.label) for track in found.tracks}
    if not found.timed and kinds != {"power"}:
        note("No unit is stated, so readings were taken as kWh (see --unit).")
        return "kWh"
    if kinds in ({"power"}, {"energy"}):
        known = [track.values[~np.isnan(track.values)] for track in found.tracks]
        means = [values.mean() for values in known if len(values)]
        if not means or np.median(means) < _LARGEST_IN_KILO:
            unit = "kW" if kinds == {"power"} else "kWh"
            note(
                f"No unit is stated: {quoted(found.tracks[0].label)} was taken as {unit}, "
                "by its name and the size of its readings (see --unit)."
            )
            return unit
    raise InputError(f"no unit is stated, and it changes every figure. {_ASK}")
