"""Brings the series of several files together by meter."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from unicodedata import normalize

from commonwatt.errors import InputError
from commonwatt_lab.meters.records import DAY, FileSeries, Note, Series
from commonwatt_lab.wording import some_of


def join_files(files: list[FileSeries], note: Note) -> dict[str, list[Series]]:
    for file in files:
        if file.dated != files[0].dated:
            dated, undated = (file, files[0]) if file.dated else (files[0], file)
            raise InputError(
                f"{undated.name}: has no dates, so it cannot be lined up with {dated.name}. "
                "Add dates, or read the files separately."
            )
    names = _names_for_unnamed(files, note)
    meters: dict[str, list[Series]] = {}
    ends: dict[str, int] = {}
    for file in files:
        # macOS stores accents as characters of their own.
        named = [
            replace(series, id=normalize("NFC", series.id or names[file.name]))
            for series in file.series
        ]
        if not file.dated:
            named = _after_earlier_files(named, ends, note)
        for series in named:
            meters.setdefault(series.id, []).append(series)
    return meters


def _names_for_unnamed(files: list[FileSeries], note: Note) -> dict[str, str]:
    """A file that names no meter lends its own name."""
    unnamed = [file for file in files if not file.series[0].id]
    stems = {file.name: Path(file.name).stem for file in unnamed}
    if len(unnamed) > 1 and unnamed[0].dated:
        spans = sorted(_span(file.series) for file in unnamed)
        if all(_follows(*pair) for pair in pairwise(spans)):
            note(f"{some_of(stems)} follow one another, and were read as one meter.")
            return dict.fromkeys(stems, stems[unnamed[0].name])
    uses = Counter(stems.values())
    uses.update({series.id for file in files for series in file.series})
    return {name: stem if uses[stem] == 1 else name for name, stem in stems.items()}


def _follows(earlier: tuple[int, int], later: tuple[int, int]) -> bool:
    """Exports often share the day or the reading at which one ends and the next begins."""
    shorter = min(earlier[1] - earlier[0], later[1] - later[0])
    return earlier[1] - later[0] <= min(DAY, shorter // 4)


def _span(series: list[Series]) -> tuple[int, int]:
    first = min(int(each.starts.min()) for each in series)
    return first, max(int(each.starts.max()) + each.minutes for each in series)


def _after_earlier_files(series: list[Series], ends: dict[str, int], note: Note) -> list[Series]:
    """With no dates, a file that has meters of an earlier one carries on where that ended."""
    if shift := max(ends.get(each.id, 0) for each in series):
        note("Files with no dates and the same meters were joined end to end, in the order given.")
        series = [replace(each, starts=each.starts + shift) for each in series]
    next_midnight = -(-_span(series)[1] // DAY) * DAY
    ends.update((each.id, next_midnight) for each in series)
    return series
