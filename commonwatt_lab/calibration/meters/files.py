"""From one text file or workbook to its series of kWh, row by row: it may be too large to hold."""

import csv
import re
import stat
import warnings
import zipfile
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from datetime import datetime, time, timedelta
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from commonwatt.errors import InputError, located, quoted
from commonwatt.formatting import some_of
from commonwatt_lab.calibration.meters.cells import (
    CELL_UNITS,
    Numbers,
    UnitCodes,
    find_cell_units,
    find_units,
    is_number,
    kwh_per_unit,
)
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
from commonwatt_lab.calibration.meters.table import MeterTable
from commonwatt_lab.calibration.meters.timing import time_tracks
from commonwatt_lab.scenarios.scenario import MAX_CUSTOMERS
from commonwatt_lab.tabular.tables import Row, rows_in
from commonwatt_lab.tabular.text import find_encoding, marked_encoding

MAX_BYTES = 300_000_000  # of all files together
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected workbook. Save it as plain .xlsx or CSV.",
    b"\x1f\x8b": "a compressed file. Unpack it.",
    b"%PDF": "a PDF document. Export the readings as CSV or .xlsx.",
}


def check_files(paths: Sequence[Path]) -> None:
    """Refuse files that are missing or too large, before any is read."""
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
    """The series of kWh in one file."""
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


_SAMPLE_LINES = 120
_ONE_NUMBER = re.compile(r"[-+]?[0-9.]+(,[0-9]+)?(\s*[km]?wh?)?|[^,]*", re.IGNORECASE)


def meter_encoding(path: Path, named: str | None, note: Note) -> str:
    """The encoding of a text file."""
    with path.open("rb") as file:
        stated = marked_encoding(start := file.read(2000)) or named
        if not stated and b"\0" in start:
            raise InputError("this is not a text file. Save it as CSV or .xlsx.")
        file.seek(0)
        encoding, line = find_encoding(file, named)
    if encoding is None:
        raise InputError(
            f"near line {line}: the text is not {stated or 'utf-8'}. "
            "Name its encoding, as in --encoding cp1250, or save it as UTF-8."
        )
    if line:
        note("The text is not UTF-8, so it was read as Windows-1252 (see --encoding).")
    return encoding


def find_separator(path: Path, encoding: str) -> str:
    """The character between a text file's cells."""
    with path.open(encoding=encoding) as file:
        lines = [line.strip("\ufeff\n \x1a") for line in islice(file, _SAMPLE_LINES)]
    lines = [line for line in lines if line]
    if lines and (declared := re.fullmatch(r'"?sep=([^"])"?', lines[0])):
        return declared[1]
    # The comma comes last, because it is also a decimal mark.
    for separator in ";\t|":
        with suppress(csv.Error):
            rows = csv.reader(lines[len(lines) // 3 :], delimiter=separator, skipinitialspace=True)
            split = Counter(len(cells) > 1 for cells in rows)
            if split[True] > split[False]:
                return separator
    one_column = all(_ONE_NUMBER.fullmatch(line) for line in lines)
    has_commas = any(re.match(r"[-+0-9.]+,[0-9]", line) for line in lines)
    return "\t" if one_column and has_commas else ","  # a semicolon would vouch for decimal commas


def text_rows(path: Path, encoding: str, separator: str) -> Generator[Row, None, None]:
    """The rows of a text file."""
    with path.open(encoding=encoding) as file:
        # Files that were joined have a byte-order mark at each joint.
        yield from rows_in((line.strip("\ufeff\x1a") for line in file), separator, most_lines=6)


MAX_UNPACKED_BYTES = 300_000_000


def workbook_rows(path: Path, sheet_name: str | None, note: Note) -> Generator[Row, None, None]:
    """The rows of a workbook's sheet of readings, as text."""
    import openpyxl  # slow to import, and few files need it

    try:
        _check_archive(path)
        with path.open("rb") as file:
            with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            with closing(book):
                yield from _rows(_choose(book.worksheets, sheet_name, note))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML parsers raise
        raise InputError(
            f"the workbook is damaged ({quoted(str(error))}). Save it again, or as CSV."
        ) from None


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise InputError("this is an archive, not an .xlsx workbook. Unpack it, or save it as CSV.")
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"the workbook unpacks to more than {MAX_UNPACKED_BYTES:,} bytes. Save it as CSV."
        )


def _choose(sheets: list[Any], name: str | None, note: Note) -> Any:
    titles = some_of([sheet.title for sheet in sheets], 10)
    if name is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == name.strip().casefold():
                return sheet
        raise InputError(f"--sheet: there is no sheet {quoted(name)}. Use one of: {titles}.")
    if len(sheets) == 1:
        return sheets[0]
    filled = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_table(sheet)]
    if len(filled) != 1:
        raise InputError(f"the readings could be on any of {titles}. Name one with --sheet.")
    note(f"Only the sheet {quoted(filled[0].title)} holds a table of numbers, and was read.")
    return filled[0]


def _has_table(sheet: Any) -> bool:
    return sum(is_number(cell) for _, cells in islice(_rows(sheet), 100) for cell in cells) >= 12


def _rows(sheet: Any) -> Generator[Row, None, None]:
    sheet.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if any(cells := [_text(value) for value in values]):
            yield line, cells


def _text(value: object) -> str:
    if isinstance(value, float):
        if value.is_integer():
            return f"{value:.0f}"
        return f"{value:.16e}"  # exact, and never to be taken for thousands as 1.234 could be
    if isinstance(value, datetime):
        return value.isoformat(" ")
    if isinstance(value, time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return "{:02}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    return "" if value is None else str(value).strip()
