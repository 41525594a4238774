"""Australia's NEM12 format, read with aemo-mdff-reader.

The library is given one day at a time, because it stops at the first end record of joined files,
reads an empty cell as 0, and names no line in its errors.
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt.formatting import some_of
from commonwatt_lab.calibration.meters import headings
from commonwatt_lab.calibration.meters.cells import Numbers, is_number, kwh_per_unit
from commonwatt_lab.calibration.meters.options import MeterSettings
from commonwatt_lab.calibration.meters.records import DAY, Note, Series
from commonwatt_lab.tabular.tables import Row

_Days = dict[tuple[str, str, int], tuple["array[int]", "array[float]"]]  # by site, channel, length


def is_nem(head: list[Row]) -> bool:
    """Whether a file's first rows are NEM12 or NEM13 records."""
    return any(
        (cells[0] == "100" and "".join(cells[1:2]).upper().startswith("NEM1"))
        or (cells[0] == "200" and "".join(cells[7:8]).lower().endswith(("wh", "varh")))
        for _, cells in head
    )


def read_nem12(
    rows: Iterable[Row], numbers: Numbers, settings: MeterSettings, note: Note
) -> list[Series]:
    """The series of each site's import channels, or of the one that is named."""
    found: _Days = defaultdict(lambda: (array("q"), array("d")))
    channels: dict[str, set[str]] = defaultdict(set)
    details: list[str] = []
    day: array[float] | None = None  # the readings that end with the latest day, if it is used
    per_day = 0
    for line, cells in rows:
        try:
            if cells[0] == "250":
                raise InputError("this is NEM13, which has no intervals. Ask for a NEM12 file.")
            if cells[0] == "200":
                details, day = cells, None
                channels[cells[1]].add(cells[4].upper())
            elif cells[0] == "300" and (not details or _is_wanted(details[4], settings.channel)):
                day, per_day = _add_day(found, details, cells, numbers, settings.unit)
            elif cells[0] == "400" and day is not None and cells[3].startswith("N"):
                for number in range(max(int(cells[1]), 1), min(int(cells[2]), per_day) + 1):
                    day[number - 1 - per_day] = math.nan  # null data is written as 0
            elif cells[0] not in ("100", "300", "400", "500", "900") and details:
                note(f"Records of the unknown type {quoted(cells[0], 20)} were skipped.")
        except (ValueError, IndexError, OverflowError, InputError) as error:
            cause = f"not a valid NEM12 record ({str(error)[:120]}). Export the file again."
            raise InputError(
                f"line {line}: {error if type(error) is InputError else cause}"
            ) from None
    return _series(found, channels, note)


def _is_wanted(channel: str, named: str | None) -> bool:
    return channel.upper() == named.strip().upper() if named else channel.upper().startswith("E")


def _add_day(
    found: _Days, details: list[str], cells: list[str], numbers: Numbers, unit: str | None
) -> tuple["array[float]", int]:
    from aemo_mdff_reader import parse

    per_day = DAY // max(int(details[8]), 1) if details else 0
    values = [repr(numbers[cell]) for cell in cells[2 : 2 + per_day]]
    if numbers.has_units:
        raise InputError("a reading has a unit. Remove it: NEM12 states it in the 200 record.")
    quality = cells[2 + per_day : 3 + per_day]  # later fields are unused, and often malformed
    readings = list(parse([*[details[:9]] * bool(details), [*cells[:2], *values, *quality]]))
    if quality and is_number(quality[0]):
        raise ValueError(f"more than {per_day} readings in a day")
    first = readings[0]
    unit = unit or next(iter(headings.units_in(first.uom)), None)
    if unit is None:
        raise InputError(f"{quoted(first.uom)} is not a unit of energy. Choose another --channel.")
    scale = math.nan if first.quality_method == "N" else kwh_per_unit(unit, first.interval_length)
    days, kwh = found[first.nmi, first.nmi_suffix.upper(), first.interval_length]
    days.append(first.interval_date.toordinal())
    kwh.extend([reading.value * scale for reading in readings])
    return kwh, per_day


def _series(found: _Days, channels: dict[str, set[str]], note: Note) -> list[Series]:
    known = set().union(*channels.values())
    used: dict[str, set[str]] = defaultdict(set)
    for site, channel, _ in found:
        used[site].add(channel)
    if not used:
        others = some_of(sorted(known)) or "none"
        raise InputError(f"the channel has no readings. Name one with --channel (found: {others}).")
    read = set().union(*used.values())
    unused = f", not {some_of(sorted(known - read))}" * bool(known - read)
    note(f"Readings were taken from the channel {some_of(sorted(read))}{unused} (see --channel).")
    by_site = defaultdict(list)
    for (site, channel, minutes), (days, kwh) in found.items():
        starts = np.add.outer(DAY * np.array(days), np.arange(0, DAY, minutes)).ravel()
        # A second import channel is a circuit of its own, such as a water heater.
        name = site if channel == min(used[site]) else f"{site} {channel}"
        if name != site:
            note("A site's further import channels were kept as meters of their own.")
        by_site[site].append(Series(name, starts, np.frombuffer(kwh), minutes))
    nothing = np.zeros(0, dtype=np.int64), np.zeros(0)
    return [each for site in channels for each in by_site[site] or [Series(site, *nothing, 1)]]
