"""The steps from meter files to readings."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from commonwatt.errors import InputError, located, quoted
from commonwatt_lab.meters.files import check_files, read_file
from commonwatt_lab.meters.joining import join_files
from commonwatt_lab.meters.options import MeterOptions, Settings
from commonwatt_lab.meters.records import DAY, Readings, Series, day_name
from commonwatt_lab.meters.repairs import lay_out, repaired
from commonwatt_lab.meters.screening import RepairLog, doubts, why_unusable
from commonwatt_lab.meters.window import choose_days, choose_period
from commonwatt_lab.wording import some_of


def read_meters(paths: Sequence[Path], options: MeterOptions) -> Readings:
    """Raises InputError where a file is faulty, or is ambiguous and no option settles it."""
    settings = Settings(options)
    check_files(paths)
    distinct = list({path.resolve(): path for path in paths}.values())
    sources: dict[str, dict[str, None]] = defaultdict(dict)  # the files that each note is about

    def note_on(path: Path, sentence: str) -> None:
        sources[sentence][str(path)] = None

    files = [read_file(path, settings, partial(note_on, path)) for path in distinct]
    notes = [
        sentence if len(names) == len(files) else f"{', '.join(names)}: {sentence}"
        for sentence, names in sources.items()
    ]
    if len(distinct) < len(paths):
        notes.append("A file that was named twice was read once.")
    meters, dated = join_files(files, notes.append), files[0].dated
    with located(str(distinct[0]) if len(files) == 1 else some_of([file.name for file in files])):
        days = choose_days(meters.values(), dated, settings, notes.append)
        period = choose_period(meters.values(), settings.interval, notes.append)
        return _assemble(meters, days, period, day_name(days[0], dated), notes)


def _assemble(
    meters: dict[str, list[Series]], days: range, period: int, first_day: str, notes: list[str]
) -> Readings:
    table = np.empty((len(meters), len(days) * DAY // period))
    ids: list[str] = []
    left_out, flagged, sums, log = {}, {}, [], RepairLog()
    for name, series in meters.items():
        grid = lay_out(series, days)
        sums += _sum_and_remainder(grid.as_read.tolist())
        if reason := why_unusable(grid):
            left_out[name] = reason
            continue
        kwh = repaired(grid)
        table[len(ids)] = kwh.reshape(-1, period // grid.minutes).sum(axis=1)
        ids.append(name)
        log.add(name, grid, days)
        if doubt := doubts(grid, kwh):
            flagged[name] = doubt
    if not ids:
        reasons = "; ".join(f"{quoted(name)}: {why}" for name, why in islice(left_out.items(), 3))
        raise InputError(
            f"no meter is usable from {first_day} ({reasons}). "
            "Choose another --day or --value-column, or export the energy used in each interval."
        )
    if 2 * sum(doubt.startswith("implausibly") for doubt in flagged.values()) > len(ids):
        notes.append("Most meters are implausible for homes: check --unit and --interval.")
    return Readings(
        ids=ids,
        kwh=table[: len(ids)],
        period_minutes=period,
        first_day=first_day,
        total_kwh=math.fsum(sums),
        left_out=left_out,
        flagged=flagged,
        notes=list(dict.fromkeys(notes + log.sentences())),
    )


def _sum_and_remainder(values: list[float]) -> list[float]:
    """What rounding takes from a meter's sum is kept, so that the total is rounded only once."""
    rounded = math.fsum(values)
    return [rounded, math.fsum([*values, -rounded])]
