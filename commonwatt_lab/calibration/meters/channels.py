"""Which of a table's channels are import and export, and whose they are."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt.formatting import some_of
from commonwatt.series import Floats
from commonwatt_lab.calibration.meters import words
from commonwatt_lab.calibration.meters.columns import Columns
from commonwatt_lab.calibration.meters.layout import DESCRIBE, match
from commonwatt_lab.calibration.meters.records import Track, Tracks, moment_name
from commonwatt_lab.calibration.meters.shapes import are_totals, looks_solar
from commonwatt_lab.calibration.meters.words import Role, kinds, role_of

_OUT = Role.EXPORT, Role.GENERATION


@dataclass(eq=False)
class Channel:
    """The tracks of all meters that a table labels alike."""

    name: str  # as a layout would name it
    tracks: list[Track] = field(default_factory=list)
    role: Role = Role.UNKNOWN
    owner: str = ""  # if its label names a member
    part: str = ""
    is_stated: bool = False
    patterns: list[str] = field(default_factory=list)  # those of the layout that it fits


def channels_in(found: Tracks, columns: Columns) -> list[Channel]:
    """A table's channels, each with the role that the layout or its label gives it."""
    by_label: dict[tuple[int, str], Channel] = {}
    for track in found.tracks:
        name = track.kind if columns.layout.channel else track.label
        name = name or ("the readings" if columns.is_across else columns.table.name(track.column))
        by_label.setdefault((track.column, track.label), Channel(name)).tracks.append(track)
    rows = {role_of(track.kind) for track in found.tracks if words.without_unit(track.kind)}
    by_rows, titled = bool(rows - {Role.UNKNOWN, Role.OTHER}), _role_in_titles(columns)
    for each in by_label.values():
        _classify(each, columns, by_rows, titled)
    return list(by_label.values())


def _role_in_titles(columns: Columns) -> Role | None:
    """A title cell such as "Commodity: Gas" holds for the whole file. "Export" may be the file."""
    cells = [cell.rpartition(":")[2] for row in columns.table.titles for cell in row]
    said = {kind for cell in cells if not words.owner_in(cell) for kind in kinds(cell)}
    if "fuel" in said and "electricity" not in said:
        return Role.OTHER
    roles = {role_of(c) for c in cells if not words.owner_in(c) and "export" not in c.lower()}
    return Role.EXPORT if roles & set(_OUT) and not said & {"use", "import"} else None


def _classify(channel: Channel, columns: Columns, by_rows: bool, titled: Role | None) -> None:
    layout, track = columns.layout, channel.tracks[0]
    is_chosen = track.column == columns.chosen
    text = track.kind if is_chosen else track.label
    role, found = role_of(text), kinds(text)
    if by_rows and role_of(track.kind) is Role.UNKNOWN and not found & {"tariff", "phase"}:
        role = Role.UNKNOWN  # whatever the heading says, other rows have said more
    elif titled and not is_chosen and role is Role.USE:
        role = titled if titled is Role.OTHER or "use" not in found else role
    if role is Role.OTHER and not (track.kind or titled or layout.imports or columns.is_across):
        role = Role.DEVICE  # such a column is read only if it could be a member's, by its name
    if layout.values == "all" and role not in _OUT and role_of(track.kind) is not Role.OTHER:
        role = Role.OTHER if words.is_only("total", words.without_unit(text)) else Role.USE
        channel.is_stated, channel.owner = True, words.without_unit(channel.name) or channel.name
    elif not columns.meters:
        channel.owner = words.owner_in(text)
    if found & {"tariff", "phase"} and not channel.is_stated:
        channel.part = words.plain(words.without_unit(text))
    is_open = layout.exports is None if role in _OUT else layout.imports is None
    channel.role = role if is_open else Role.OTHER
    target = track.kind if layout.channel else track.heading
    for patterns, role in (layout.imports, Role.IMPORT), (layout.exports, Role.EXPORT):
        for pattern in patterns or ():
            is_here = not layout.channel and pattern == str(track.column + 1)
            if (name := "" if is_here else match(pattern, target)) is not None:
                if not layout.channel and role_of(track.kind) in (Role.OTHER, *_OUT):
                    role = Role.OTHER if role_of(track.kind) is Role.OTHER else Role.EXPORT
                channel.role, channel.owner, channel.is_stated = role, name, True
                channel.patterns.append(pattern)
                channel.part = f"{track.column} {words.without_unit(target)}"


def choose(channels: list[Channel], found: Tracks, columns: Columns) -> list[Channel]:
    """The channels to use, with their tracks assigned to members and flows.

    Raises InputError unless the layout or the table itself leaves just one way to read them.
    """
    known = [each for each in channels if each.role is not Role.OTHER]
    filled = [each for each in known if not all(np.isnan(t.values).all() for t in each.tracks)]
    if any(each.role is not Role.UNKNOWN and not each.owner for each in filled):
        known = filled
    inward = [each for each in known if each.role not in _OUT]
    if len(named := [each for each in inward if each.owner]) > 1:  # then a total is everyone's
        totals = [e for e in inward if words.is_only("total", words.without_unit(e.name))]
        inward = named if len(named) + len(totals) == len(inward) else inward
    if not known:
        raise _doubt(f"none of {_names(channels) or 'its columns'} is known to be electricity")
    numbered = {_shape(each.name) for each in inward if each.owner and not each.part}
    for each in (each for each in inward if not each.owner and _shape(each.name) in numbered):
        each.owner, each.part = words.plain(words.without_unit(each.name)), ""  # L1, L2, L3, L4
    owners: dict[str, list[Channel]] = defaultdict(list)
    for each in inward:
        owners[each.owner].append(each)
    if not (is_wide := _are_members(owners, found, columns)):
        owners = defaultdict(list, {"": inward})
    for each in (each for each in known if each.role in _OUT):
        same = (key for key, own in owners.items() if own and each.owner in _owners_of(own))
        owners[next(same, each.owner if is_wide or each.is_stated else "")].append(each)
    used = []
    for owner, own in owners.items():
        outward = _one_flow([e for e in own if e.role is Role.EXPORT] or _with(own, _OUT), found)
        inward = _one_flow(_imports([e for e in own if e.role not in _OUT], bool(outward)), found)
        if outward and _is_solar(inward, found) and not _is_solar(outward, found):
            raise _doubt(f"{_names(inward)} looks like solar output, and so may be the export")
        name = _member(owner, inward or outward, is_wide, columns)
        for flow in inward, outward:
            for each in flow:
                _assign(each, name, is_alone=len(flow) == 1)
        used += inward + outward
    return used


def _shape(name: str) -> str:
    return re.sub(r"\d+", "#", name)


def _doubt(cause: str, flags: str = "") -> InputError:
    return InputError(f"{cause}. {flags}{'Otherwise' if flags else 'To read it,'} {DESCRIBE}")


def _names(channels: list[Channel]) -> str:
    return some_of(dict.fromkeys(each.name for each in channels), 8)


def _with(channels: list[Channel], roles: tuple[Role, ...]) -> list[Channel]:
    return [each for each in channels if each.role in roles]


def _owners_of(channels: list[Channel]) -> set[str]:
    return {name for each in channels for name in (each.owner, words.owner_in(each.name))}


def _are_members(owners: dict[str, list[Channel]], found: Tracks, columns: Columns) -> bool:
    """Whether the labels name members: by a common pattern, or by names and nothing else."""
    channels = [each for own in owners.values() for each in own]
    if channels and all(each.is_stated for each in channels):
        return "" not in owners and (len(owners) > 1 or columns.layout.values != "all")
    roles = {each.role for each in channels}
    if len(owners) < 2 or "" in owners or len(roles) > 1 or Role.DEVICE in roles:
        return False
    if not found.timed:  # each row could be a member just as well
        return all("meter" in kinds(each) for each in owners)
    if len(owners) <= 3 and _take_turns(channels):
        return False
    shapes = Counter(re.sub(r"\d+|\b\w\b", "#", each) for each in owners)
    if len(shapes) == 1 and (len(owners) > 3 or "meter" in kinds(min(owners))):
        return True
    if any(_is_solar([each], found) for each in channels):
        return False
    with_unit = {columns.has_unit(each.tracks[0].column) for each in channels}
    is_odd = with_unit != {True} and (len(with_unit) > 1 or max(shapes.values()) > 1)
    return len(shapes) == 1 or (roles == {Role.UNKNOWN} and not is_odd)


def _imports(channels: list[Channel], has_export: bool) -> list[Channel]:
    """Beside an export, the import is what the meter counts, and not all that was consumed."""
    if has_export and not _with(channels, (Role.UNKNOWN, Role.DEVICE)):
        return _with(channels, (Role.IMPORT,)) or _with(channels, (Role.USE,)) or channels
    return channels


def _one_flow(channels: list[Channel], found: Tracks) -> list[Channel]:
    """One whole, or parts that add up to it."""
    if len(channels) < 2 or all(each.is_stated for each in channels):
        return channels
    if not are_totals([each.tracks[0] for each in channels]):  # leave out a register beside them
        channels = [each for each in channels if not are_totals(each.tracks[:1])]
    parts, wholes = [e for e in channels if e.part], [e for e in channels if not e.part]
    is_one = len({(each.role, each.tracks[0].column) for each in wholes}) == 1
    is_one = is_one and not (len(wholes) > 1 and wholes[0].role is Role.UNKNOWN)
    if is_one and (not parts or _add_up_to(parts, wholes[0])):
        return wholes
    is_said = all(e.role is not Role.UNKNOWN or "phase" in kinds(e.name) for e in parts)
    is_alike = len({(each.owner, each.role) for each in parts}) == 1
    is_by_rows = len({each.tracks[0].column for each in parts}) == 1
    if not wholes and is_alike and (is_said or is_by_rows or _take_turns(parts)):
        return parts
    # A flag is offered only where it could give the whole answer.
    flags, roles = "", {each.role for each in channels}
    is_plain = (len(parts) < 2 or roles == {Role.UNKNOWN}) and not any(
        _is_solar([each], found) for each in channels
    )
    if (
        is_plain
        and len({e.tracks[0].column for e in channels}) > 1
        and not _take_turns(channels[:4])
    ):
        flags = "If one column holds all that is imported, name it with --value-column. "
        if not channels[0].tracks[0].id and all(
            words.owner_in(e.name, "device") for e in _with(channels, (Role.DEVICE,))
        ):
            flags += "If each is a member's import, add --value-column all. "
        flags += "If each row is one, name the column of ids with --id-column. " * (not found.timed)
    flags *= not roles & set(_OUT)
    raise _doubt(f"it is not clear which of {_names(channels)} to read, or to add up", flags)


def _side_by_side(channels: list[Channel]) -> Floats:
    """The first meter's readings, with a row for each channel and a column for each time."""
    first = channels[0].tracks[0].id
    tracks = [track for each in channels for track in each.tracks if track.id == first]
    times = np.unique(np.concatenate([each.stamps for each in tracks]))
    table = np.zeros((len(tracks), len(times)))
    for row, track in zip(table, tracks, strict=True):
        row[np.searchsorted(times, track.stamps)] = np.nan_to_num(track.values)
    return table


def _take_turns(channels: list[Channel]) -> bool:
    """As tariffs do, and import and export."""
    busy = _side_by_side(channels) != 0
    both = np.sum(busy.sum(axis=0) > 1)
    return bool(busy.any(axis=1).sum() > 1 and 5 * both < busy.any(axis=0).sum())


def _add_up_to(parts: list[Channel], whole: Channel) -> bool:
    total, *rest = _side_by_side([whole, *parts])
    return bool(rest) and bool(np.abs(total - sum(rest)).sum() <= 0.02 * np.abs(total).sum())


def _is_solar(channels: list[Channel], found: Tracks) -> bool:
    tracks = [each.tracks[0] for each in channels if found.timed and not each.is_stated]
    return bool(tracks) and all(looks_solar(each.stamps, each.values) for each in tracks)


def _member(owner: str, channels: list[Channel], is_wide: bool, columns: Columns) -> str:
    if not channels or columns.layout.meter == "none":
        return owner * is_wide
    name = words.without_unit(channels[0].name)
    if channels[0].is_stated and (is_wide or columns.layout.values != "all"):
        return owner
    if is_wide and (len(channels) > 1 or channels[0].role is not Role.UNKNOWN):
        return name if len(channels) == 1 and channels[0].role is Role.USE else owner
    is_id = name.isdigit() or ("meter" in kinds(name) and re.search(r"\d|\b[A-Z]$", name))
    return name if is_wide or (is_id and role_of(name) is Role.UNKNOWN) else ""


def _assign(channel: Channel, member: str, is_alone: bool) -> None:
    flow = "export" if channel.role in _OUT else "net" if channel.role is Role.NET else "import"
    is_whole = is_alone and not kinds(channel.name) & {"tariff", "phase"}
    for track in channel.tracks:
        track.id, track.flow = track.id or member, flow
        track.part = "" if is_whole else channel.part


def joined(channels: list[Channel], found: Tracks) -> Tracks:
    """The chosen tracks, with one for each member, flow, part and unit."""
    same: dict[tuple[object, ...], list[Track]] = defaultdict(list)
    for channel in channels:
        unit = frozenset(words.units_in(channel.tracks[0].label))
        for each in channel.tracks:
            same[each.id, each.flow, each.part, unit].append(each)
    tracks = [own[0] if len(own) == 1 else _end_to_end(own) for own in same.values()]
    if found.are_close and not are_totals(tracks):
        raise InputError("readings are less than a minute apart. Export them by the minute.")
    for track in tracks:
        _check_apart(track, found)
    return replace(found, tracks=tracks)


def _end_to_end(tracks: list[Track]) -> Track:
    arrays = [
        key
        for key in ("stamps", "values", "lengths", "units")
        if getattr(tracks[0], key) is not None
    ]
    whole: dict[str, Any] = {
        key: np.concatenate([getattr(t, key) for t in tracks]) for key in arrays
    }
    return replace(tracks[0], **whole)


def _check_apart(track: Track, found: Tracks) -> None:
    """A few duplicates are repaired. So many mean that meters or channels are mixed up."""
    if np.all(np.diff(track.stamps) > 0) or are_totals([track]):
        return
    order = np.argsort(track.stamps, kind="stable")
    repeated = np.diff(track.stamps[order]) == 0
    clashes = repeated & (np.abs(np.diff(track.values[order])) > 0)
    if 3 * clashes.sum() > (~repeated).sum() + 3:
        when = moment_name(int(track.stamps[order][np.argmax(clashes)]), found.dated)
        whose = f" for {quoted(track.id)}" * bool(track.id)
        raise _doubt(
            f"many times have several different readings{whose}" + f", as at {when}" * found.timed,
            "If a column tells members apart, name it with --id-column. " * (not track.id),
        )
