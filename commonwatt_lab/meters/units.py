"""The unit of a table's readings."""

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt_lab.meters import headings
from commonwatt_lab.meters.options import UNITS
from commonwatt_lab.meters.records import Note, Tracks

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
    if converted := sorted(set(units.values()) - {"kWh"}):
        note(f"Readings in {' and '.join(converted)} were converted to kWh.")
    return units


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
