"""The rows of a text file or an .xlsx sheet, one at a time: meter files are too large to hold."""

import csv
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Generator
from contextlib import closing, suppress
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from commonwatt.errors import InputError, quoted
from commonwatt.formatting import some_of
from commonwatt_lab.calibration.meters.cells import is_number
from commonwatt_lab.calibration.meters.records import Note
from commonwatt_lab.tabular.tables import Row, rows_in
from commonwatt_lab.tabular.text import find_encoding, marked_encoding

_SAMPLE_LINES = 120
_ONE_NUMBER = re.compile(r"[-+]?[0-9.]+(,[0-9]+)?(\s*[km]?wh?)?|[^,]*", re.IGNORECASE)


def meter_encoding(path: Path, named: str | None, note: Note) -> str:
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
    with path.open(encoding=encoding) as file:
        # Files that were joined have a byte-order mark at each joint.
        yield from rows_in((line.strip("\ufeff\x1a") for line in file), separator, most_lines=6)


MAX_UNPACKED_BYTES = 300_000_000


def workbook_rows(path: Path, sheet_name: str | None, note: Note) -> Generator[Row, None, None]:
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
