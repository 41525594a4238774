"""The rows of an .xlsx sheet, as the text that a CSV file would hold."""

import warnings
import zipfile
from collections.abc import Generator
from contextlib import closing
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from commonwatt.errors import InputError, quoted
from commonwatt_lab.meters.cells import is_number
from commonwatt_lab.meters.records import Note
from commonwatt_lab.scenarios.csv_rows import Row
from commonwatt_lab.wording import some_of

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
