"""From one file, of any format, to its series of kWh."""

import stat
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from commonwatt.errors import InputError, located, quoted
from commonwatt_lab.calibration.meters.cells import CELL_UNITS, Numbers, UnitCodes
from commonwatt_lab.calibration.meters.layouts import read_table
from commonwatt_lab.calibration.meters.nem12 import is_nem, read_nem12
from commonwatt_lab.calibration.meters.options import MeterSettings
from commonwatt_lab.calibration.meters.records import (
    FileSeries,
    Ints,
    Note,
    Series,
    Track,
    Tracks,
    moment_name,
)
from commonwatt_lab.calibration.meters.rows import (
    find_separator,
    meter_encoding,
    text_rows,
    workbook_rows,
)
from commonwatt_lab.calibration.meters.table import MeterTable
from commonwatt_lab.calibration.meters.timing import time_tracks
from commonwatt_lab.calibration.meters.units import find_cell_units, find_units, kwh_per_unit
from commonwatt_lab.scenarios.scenario import MAX_CUSTOMERS
from commonwatt_lab.tabular.tables import Row

MAX_BYTES = 300_000_000  # of all files together
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected workbook. Save it as plain .xlsx or CSV.",
    b"\x1f\x8b": "a compressed file. Unpack it.",
    b"%PDF": "a PDF document. Export the readings as CSV or .xlsx.",
}


def check_files(paths: Sequence[Path]) -> None:
    if not paths:
        raise InputError("no meter file was named. Name at least one.")
    size = 0
    for path in paths:
        with _opening(path):
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise InputError("this is a folder or a stream. Name a file.")
            if (size := size + status.st_size) > MAX_BYTES:
                raise InputError(
                    f"this takes the meter files past the limit of {MAX_BYTES:,} bytes. "
                    "Export fewer days: at most a week is used."
                )


def read_file(path: Path, settings: MeterSettings, note: Note) -> FileSeries:
    with _opening(path):
        with path.open("rb") as file:
            start = file.read(4)
        for mark, remedy in _OTHER_FORMATS.items():
            if start.startswith(mark):
                raise InputError(f"this is {remedy}")
        if start == b"PK\x03\x04":
            separator, rows = "", partial(workbook_rows, path, settings.sheet, note)
        else:
            encoding = meter_encoding(path, settings.encoding, note)
            separator = find_separator(path, encoding)
            rows = partial(text_rows, path, encoding, separator)
        numbers = Numbers(settings.decimal_mark, separator)
        found = _read_rows(rows(), numbers, settings, note)
        if not numbers.settle():
            found = _read_rows(rows(), numbers, settings, note)
        if isinstance(found, list):
            return FileSeries(str(path), found, dated=True)
        codes = None
        if numbers.has_units:  # a pass of its own, so that other files do not pay for it
            units = _read_rows(rows(), UnitCodes(None, separator), settings, note)
            assert isinstance(units, Tracks)
            codes = [np.nan_to_num(track.values).astype(np.int64) for track in units.tracks]
        return FileSeries(str(path), _in_kwh(found, codes, settings, note), found.dated)


def _read_rows(
    rows: Generator[Row, None, None], numbers: Numbers, settings: MeterSettings, note: Note
) -> Tracks | list[Series]:
    with closing(rows):
        head = list(islice(rows, 10))
        if is_nem(head):
            return read_nem12(chain(head, rows), numbers, settings, note)
        table = MeterTable(chain(head, rows), note)
        return replace(read_table(table, numbers, settings, note), titles=table.titles)


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    with located(str(path)):
        try:
            if "\0" in str(path):
                raise FileNotFoundError(0, "not a valid name")
            yield
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}. Check the path.") from None


def _in_kwh(
    found: Tracks, codes: list[Ints] | None, settings: MeterSettings, note: Note
) -> list[Series]:
    if not found.tracks:
        raise InputError("there are no readings below the header. Export them again.")
    if len(found.tracks) > MAX_CUSTOMERS:
        raise InputError(
            f"there are over {MAX_CUSTOMERS:,} meters. Check --id-column, or use fewer."
        )
    for track in found.tracks:
        _check_one_meter(track, found)
    stretches = time_tracks(found, settings, note)
    if codes is None:
        units = find_units(found, settings.unit, note)
    else:
        units = find_cell_units(found, codes, settings.unit, note)
    series = []
    for index, (track, parts) in enumerate(zip(found.tracks, stretches, strict=True)):
        for part, starts, minutes, second_pass in parts:
            factors = [kwh_per_unit(unit or units[track.label], minutes) for unit in CELL_UNITS]
            kwh = track.values[part]
            kwh *= factors[0] if codes is None else np.take(factors, codes[index][part])
            series.append(Series(track.id, starts, kwh, minutes, second_pass))
    return series


def _check_one_meter(track: Track, found: Tracks) -> None:
    """A few duplicates are repaired. So many mean that meters or channels are mixed up."""
    if np.all(np.diff(track.stamps) > 0):
        return
    order = np.argsort(track.stamps, kind="stable")
    repeated = np.diff(track.stamps[order]) == 0
    clashes = repeated & (np.abs(np.diff(track.values[order])) > 0)
    if 2 * clashes.sum() > (~repeated).sum() + 1:
        first = int(track.stamps[order][np.argmax(clashes)])
        example = f", as at {moment_name(first, found.dated)}" * found.timed
        raise InputError(
            f"most times have several different readings"
            f"{f' for {quoted(track.id)}' * bool(track.id)}{example}. Name the column that tells "
            "meters apart with --id-column, or keep only the rows of imported energy."
        )
