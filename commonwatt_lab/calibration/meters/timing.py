"""How long each reading is and when it starts, judged from the stamps.

Daylight saving is recognised with no time zone to go by, on the dates of Europe, North America,
Australia and New Zealand.
"""

from collections import Counter
from datetime import date
from typing import NamedTuple

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt_lab.calibration.meters.options import MeterSettings
from commonwatt_lab.calibration.meters.records import (
    DAY,
    Bools,
    Ints,
    Note,
    Track,
    Tracks,
    moment_name,
)

_ENOUGH_STAMPS = 12  # for a meter to have a length of reading of its own


class Stretch(NamedTuple):
    """Those readings of a track that have one length."""

    part: slice | Bools
    starts: Ints
    minutes: int
    second_pass: Bools | None


def time_tracks(found: Tracks, settings: MeterSettings, note: Note) -> list[list[Stretch]]:
    """The stretches of each track."""
    shared = {id(track.stamps): track for track in found.tracks}  # each array is timed once
    if found.timed:
        steps = {key: _usual_step(track.stamps) for key, track in shared.items()}
        usual = _file_step([step for step in steps.values() if step])
        at_end = _marks_end(found, usual, settings, note)
        timed = {}
        for key, track in shared.items():
            own = steps[key] if len(track.stamps) >= _ENOUGH_STAMPS else None
            step = own if own and own <= 60 and DAY % own == 0 else usual
            timed[key] = _stretches(track, step, at_end, found.dated, note)
    elif (step_named := settings.interval) is None:
        raise InputError(
            "there are no times, so the length of a reading is unknown. "
            "Add it, as in --interval 15min."
        )
    else:
        note(f"There are no times: readings of {step_named} min were taken to start at midnight.")
        if any((track.stamps[-1] + 1) * step_named % DAY for track in shared.values()):
            note("The readings do not make whole days: check --interval, and that none is lost.")
        timed = {
            key: [Stretch(slice(None), track.stamps * step_named, step_named, None)]
            for key, track in shared.items()
        }
    return [timed[id(track.stamps)] for track in found.tracks]


def _usual_step(stamps: Ints) -> int | None:
    steps = np.diff(np.sort(stamps))
    lengths, counts = np.unique(steps[steps > 0], return_counts=True)
    return int(lengths[np.argmax(counts)]) if len(lengths) else None


def _file_step(steps: list[int]) -> int:
    if not steps:
        raise InputError("no meter has readings at two times. Export at least a whole day.")
    step = Counter(steps).most_common(1)[0][0]
    if DAY % step or step == DAY:
        raise InputError(
            f"readings are mostly {step:,} minutes apart, which does not divide a day into "
            "periods. Export readings of 15, 30 or 60 minutes, and check --date-order."
        )
    return step


def _marks_end(found: Tracks, step: int, settings: MeterSettings, note: Note) -> bool:
    if settings.stamps:
        return settings.stamps == "end"
    at_end = found.at_end
    if at_end is None:
        first = min(int(track.stamps.min()) for track in found.tracks)
        last = max(int(track.stamps.max()) for track in found.tracks)
        at_end = first % DAY == step and last % DAY == 0
    if at_end or found.at_end is None:
        edge = "end" if at_end else "start"
        note(f"Each time was taken as the {edge} of its reading (see --stamps).")
    return at_end


def _stretches(track: Track, step: int, at_end: bool, dated: bool, note: Note) -> list[Stretch]:
    lengths = _lengths_by_day(track.stamps, step, at_end)
    stretches = []
    for minutes in [step] if lengths is None else np.unique(lengths).tolist():
        part = slice(None) if lengths is None else lengths == minutes
        stamps = track.stamps[part]
        starts = (stamps + minutes // 2) // minutes * minutes
        astray = np.abs(stamps - starts) * (~np.isnan(track.values[part]))
        if astray.max() > minutes // 5:
            when = moment_name(int(stamps[np.argmax(astray)]), dated)
            raise InputError(
                f"the reading at {when}{f' of {quoted(track.id)}' * bool(track.id)} does not fit "
                f"the others, which are {minutes} min apart from midnight. Correct or remove it."
            )
        if astray.any():
            note("Times that were slightly off were moved to the nearest reading's.")
        starts -= minutes * at_end
        stretches.append(Stretch(part, starts, minutes, _second_pass(starts, minutes)))
    return stretches


def _lengths_by_day(stamps: Ints, step: int, at_end: bool) -> Ints | None:
    """A new meter may read more often than the old one. None if all days are alike."""
    distinct = np.unique(stamps)
    steps = np.diff(distinct)
    if np.all(steps == step):
        return None
    days, firsts, counts = np.unique(
        (distinct - at_end) // DAY, return_index=True, return_counts=True
    )
    lengths = np.full(len(days), step)
    for index in np.flatnonzero((counts >= 24) & (DAY % counts == 0) & (counts * step != DAY)):
        if np.all(steps[firsts[index] : firsts[index] + counts[index] - 1] == DAY // counts[index]):
            lengths[index] = DAY // counts[index]
    if np.all(lengths == step):
        return None
    return np.asarray(lengths[np.searchsorted(days, (stamps - at_end) // DAY)])


# The month, and the first day of the week in which the Sunday falls.
_BACK = ((10, 25), (11, 1), (4, 1))
_FORWARD = ((3, 25), (3, 8), (10, 1), (9, 24))


def may_go_forward(day: int) -> bool:
    """Whether clocks go forward on this day somewhere."""
    return _is_sunday_in(day, _FORWARD)


def _second_pass(starts: Ints, minutes: int) -> Bools | None:
    """Marks the later readings of an hour that stands twice because clocks went back."""
    order = np.argsort(starts, kind="stable")
    repeats = order[1:][np.diff(starts[order]) == 0]
    marked = np.zeros(len(starts), dtype=np.bool_)
    days = starts[repeats] // DAY
    for day in np.unique(days):
        if _is_sunday_in(int(day), _BACK):
            places = repeats[days == day]
            clock = starts[places] % DAY
            at_night = clock < 240
            places, clock = places[at_night], clock[at_night]
            # Stamps at the end of a reading move the hour by one reading.
            is_one_hour = len(clock) * minutes == 60 and bool(np.all(np.diff(clock) == minutes))
            marked[places] = is_one_hour and clock[0] >= 60 - minutes
    return marked if marked.any() else None


def _is_sunday_in(day: int, weeks: tuple[tuple[int, int], ...]) -> bool:
    if day < date(1900, 1, 1).toordinal():  # data with no dates
        return False
    when = date.fromordinal(day)
    in_week = any(when.month == month and 0 <= when.day - first < 7 for month, first in weeks)
    return in_week and when.isoweekday() == 7
