"""The unit of a table's readings."""

from collections import defaultdict

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt_lab.calibration.meters import headings
from commonwatt_lab.calibration.meters.cells import CELL_UNITS
from commonwatt_lab.calibration.meters.options import UNITS
from commonwatt_lab.calibration.meters.records import Ints, Note, Tracks

_LARGEST_IN_KILO = 10  # a home's mean reading in kW or kWh is below this, and in W or Wh above
_ASK = "Add --unit with one of: " + ", ".join(UNITS) + "."


def kwh_per_unit(unit: str, minutes: int) -> float:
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
