"""Reads a table's rows into tracks, once it is told what each column holds."""

import re
from array import array
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import numpy as np

from commonwatt.errors import InputError
from commonwatt.series import Floats
from commonwatt_lab.calibration.meters import words
from commonwatt_lab.calibration.meters.cells import Numbers, is_missing, is_number
from commonwatt_lab.calibration.meters.clocks import clock_change, in_zone
from commonwatt_lab.calibration.meters.columns import Columns
from commonwatt_lab.calibration.meters.layout import match
from commonwatt_lab.calibration.meters.records import DAY, Ints, Note, Track, Tracks
from commonwatt_lab.calibration.meters.stamps import Stamps, split_stamp

Cells: TypeAlias = tuple[str, ...]
_MASKED_ID = re.compile(r"0+|[*xX#?-]{2,}")


class _Group(NamedTuple):
    """The rows of one meter and channel under one header."""

    meter: str
    kind: str
    header: list[str]
    places: "array[int]"  # among the stamps, or else the lines
    readings: "array[float]"


def read_tracks(columns: Columns, numbers: Numbers, interval: int | None, note: Note) -> Tracks:
    """All of a table's readings, as they are written."""
    stamps = Stamps(len(columns.times), len(columns.ends), columns.is_numbered)
    groups = _group_rows(columns, stamps, numbers)
    if not groups:
        raise InputError("no row fits the layout's where. Correct that key, or take it out.")
    if len({each.meter for each in groups}) == 1 and _MASKED_ID.fullmatch(groups[0].meter):
        groups = [each._replace(meter="") for each in groups]
    if columns.is_across:
        return _across(columns, groups, stamps, note)
    table, layout, tracks = columns.table, columns.layout, list[Track]()
    minutes, in_utc = _local_minutes(stamps, columns, note) if stamps else (None, False)
    lengths, at_end = stamps.lengths(), _marks_end(columns, stamps)
    counts = minutes % DAY if minutes is not None and columns.is_numbered else None
    for name, kind, header, places, readings in groups:
        block: Floats = np.frombuffer(readings).reshape(len(places), -1)
        found = rows = np.frombuffer(places, dtype=np.int64)
        if minutes is None:
            found = _positions(rows, table.header_line, table.width, interval, note)
        elif counts is not None:
            step, at_end = _minutes_by_count(int(counts.max() - counts.min()) + 1), False
            offsets = step * (
                counts[rows] - counts.min() - (layout.stamps == "end" and 0 in counts)
            )
            found = _numbered(minutes[rows] // DAY, offsets, step, columns, note)
        else:
            found = (_with_closing_midnights if stamps.dated else _on_successive_days)(
                minutes[rows]
            )
        # A block may say only there which way it flows.
        said = [
            header[at] for at in columns.times if words.kinds(header[at]) & {"import", "export"}
        ]
        own = None if lengths is None else lengths[rows]
        for index, at in enumerate(columns.values):
            tracks.append(
                Track(
                    name,
                    found,
                    block[:, index],
                    header[at],
                    " | ".join(filter(None, [kind, *said])),
                    at,
                    own,
                )
            )
    return Tracks(
        tracks, bool(stamps) and stamps.dated, bool(stamps), at_end, in_utc, stamps.are_close
    )


def _getter(columns: list[int]) -> Callable[[list[str]], Cells]:
    if len(columns) > 1:
        return itemgetter(*columns)
    return (lambda cells, at=columns[0]: (cells[at],)) if columns else lambda _: ()  # type: ignore[misc]


def _group_rows(columns: Columns, stamps: Stamps, numbers: Numbers) -> list[_Group]:
    table, filters = columns.table, columns.layout.where
    keys = [*columns.meters, *columns.channels, *(table.one("where", each) for each in filters)]
    times = columns.times + columns.ends + columns.durations
    key_of, time_of, values_of, number = (
        *map(_getter, (keys, times, columns.values)),
        numbers.__getitem__,
    )
    header = table.header
    groups: dict[Cells, _Group | None] = {}
    blocks = {tuple(header): groups}
    for line, cells in table.rows():
        try:
            try:
                place = stamps[time_of(cells)] if times else line
            except InputError:
                is_header = all(
                    each[:1].isalpha() and not is_number(each) for each in values_of(cells)
                )
                if (
                    not is_header
                    or key_of(cells) != key_of(header)
                    or not time_of(cells)[0][:1].isalpha()
                ):
                    raise
                header, groups = cells, blocks.setdefault(tuple(cells), {})
                continue
            if (key := key_of(cells)) not in groups:
                groups[key] = _new_group(columns, key, header)
            if group := groups[key]:
                group.places.append(place)
                group.readings.extend(map(number, values_of(cells)))
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    return [group for block in blocks.values() for group in block.values() if group]


def _new_group(columns: Columns, key: Cells, header: list[str]) -> _Group | None:
    layout, cells = columns.layout, iter(key)
    name = next(cells) if columns.meters else None
    kind = " | ".join(cell for _ in columns.channels if not is_missing(cell := next(cells)))
    for patterns, cell in zip(layout.where.values(), cells, strict=True):
        if all(match(pattern, cell) is None for pattern in patterns):
            return None
    if name == "":
        raise InputError("the meter's id is empty. Fill it in, or remove the row.")
    name = name or (columns.table.title(layout.meter_title) if layout.meter_title else "")
    # Suppliers write ="0123" or '0123, so that a spreadsheet keeps every digit.
    return _Group(
        re.sub(r"""^="(.+)"$|^'(?=\d)""", r"\1", name), kind, header, array("q"), array("d")
    )


def _local_minutes(stamps: Stamps, columns: Columns, note: Note) -> tuple[Ints, bool]:
    """The stamps on the members' own clocks, or else in UTC if the second value says so."""
    layout, heading = columns.layout, " ".join(columns.table.header[at] for at in columns.times)
    minutes, offsets = stamps.minutes(layout.date_order, note), stamps.offsets()
    said = re.search(r"(?<![a-z])(?:utc|gmt)(?![a-z]) ?([-+]\d\d?)?", heading.lower())
    table = columns.table
    remarks = [*table.sample[0][:40], *(cell for row in table.titles for cell in row)]
    is_remarked = any(re.fullmatch(r"\D*\bUTC\b\D*", each) for each in remarks)
    if offsets is None and (said or is_remarked or layout.utc):
        offsets = np.full(len(minutes), 60 * int((said and said[1]) or 0))
    if offsets is None or not stamps.dated or columns.is_numbered:
        return minutes, False
    if layout.timezone:
        return in_zone(minutes - offsets, layout.timezone, note), False
    return minutes, not offsets.any()


def _marks_end(columns: Columns, stamps: Stamps) -> bool | None:
    said = words.kinds(columns.table.header[columns.times[-1]] if columns.times else "")
    if stamps.has_ends:
        return False
    if columns.layout.stamps:
        return columns.layout.stamps == "end"
    return False if "start" in said else True if "end" in said or stamps.run_to_24 else None


def _positions(lines: Ints, header_line: int, width: int, interval: int | None, note: Note) -> Ints:
    """In a single column an empty line may be a missing reading, and would shift all after it."""
    positions = lines - (header_line + 1 if header_line else lines[0])
    if width == 1 and len(lines) % (DAY // (interval or DAY)) and positions[-1] >= len(lines):
        note("Empty lines between the readings were taken as missing readings.")
        return np.asarray(positions)
    return np.arange(len(lines))


def _on_successive_days(minutes: Ints) -> Ints:
    """With times but no dates, a day begins whenever the clock starts over."""
    return np.asarray(minutes + DAY * np.cumsum(np.diff(minutes, prepend=minutes[0]) < -DAY // 2))


def _with_closing_midnights(minutes: Ints) -> Ints:
    """A day's only 00:00, if it follows that day's last hour, stands for 24:00."""
    back = np.flatnonzero((np.diff(minutes) <= 60 - DAY) & (minutes[1:] % DAY == 0)) + 1
    back = back[minutes[back] // DAY == minutes[back - 1] // DAY]
    if len(back) and np.isin(minutes, minutes[back]).sum() == len(back):
        minutes[back] += DAY
    return minutes


def _across(columns: Columns, groups: list[_Group], dates: Stamps, note: Note) -> Tracks:
    """A table with a column for each time."""
    table, layout, header = columns.table, columns.layout, Stamps()
    if not (columns.meters or columns.times or columns.channels) and len(table.sample) > 1:
        raise InputError("no column names the meters. Choose one with --id-column.")
    if not dates.dated:
        raise InputError("the rows have times but no dates. Give each a date like 2024-01-31.")
    headings, in_utc, step = [table.header[at] for at in columns.values], False, 1
    if split_stamp(headings[0]):
        order = [header[each,] for each in headings]
        offsets, in_utc = _local_minutes(header, columns, note)
        offsets = offsets[order]
        if not header.dated and np.median(np.diff(offsets)) > 0:  # 00:00 after 23:30 ends the day
            offsets = _on_successive_days(offsets)
    else:
        step = _minutes_by_count(len(headings)) if dates else 1
        offsets = step * np.arange(len(headings))
    is_dated = bool(header) and header.dated
    days = dates.minutes(layout.date_order, note) // DAY if dates and not is_dated else None
    # The unit may stand in the corner, as in "Meter / kWh".
    unit = " ".join(sorted(words.units_in(headings[0]) or words.units_in(table.header[0])))

    def tracks() -> Iterator[Track]:
        for name, kind, _, places, readings in groups:
            values, stamps = np.frombuffer(readings), offsets
            stamps = offsets if len(places) == 1 else np.tile(offsets, len(places))
            if days is not None:
                own = np.repeat(days[np.array(places)], len(offsets))
                if header:
                    stamps = DAY * own + stamps
                elif (kept := ~np.isnan(values) | (stamps == 0)).any():
                    stamps = _numbered(own[kept], stamps[kept], step, columns, note)
                    values = values[kept]
            yield Track(name, stamps, values, unit, kind)

    at_end = bool(header and offsets.min() % DAY and not offsets.max() % DAY)
    said = layout.stamps == "end" if layout.stamps else None if is_dated else at_end
    return Tracks(list(tracks()), is_dated or bool(dates), bool(header or dates), said, in_utc)


def _minutes_by_count(count: int) -> int:
    """The length of a reading, if so many make a day. That may have 23 or 25 hours."""
    for per_day in 24, 48, 72, 96, 144, 288, DAY:
        if abs(count - per_day) in (0, per_day // 24):
            return DAY // per_day
    raise InputError(
        f"{count} numbered readings do not make a day. Give each its time, such as 00:30."
    )


def _numbered(days: Ints, offsets: Ints, step: int, columns: Columns, note: Note) -> Ints:
    """Numbered readings run on through a clock change, so that day has 23 or 25 hours of them."""
    stamps = DAY * days + offsets
    for day in np.unique(days).tolist():
        length = offsets[own := days == day].max() + step
        if length > DAY:
            stamps[own & (offsets >= 180)] -= 60
        elif length == DAY - 60 and clock_change(day, columns.layout.timezone) > 0:
            stamps[own & (offsets >= 120)] += 60
        else:
            continue
        note("On days with 23 or 25 hours of readings, the clocks were taken to change at 02:00.")
    return stamps
