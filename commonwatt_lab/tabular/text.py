"""The one place where users' files become text, however they were saved."""

import codecs
import logging
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, TextIO

from commonwatt.errors import InputError, located, quoted
from commonwatt.values import Key, as_text

MAX_FILE_BYTES = 20_000_000
_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARED = re.compile(rb"""^[ \t]*encoding[ \t]*=[ \t]*["']([\w-]+)""", re.MULTILINE)
_log = logging.getLogger("commonwatt")


def read_text(path: Path, code_page: str | None = None, limit: int = MAX_FILE_BYTES) -> str:
    """The file's text, with no byte-order mark and with \\n for every line ending.

    A file that is not Unicode is read in `code_page`, or in the one that it declares itself.
    """
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise InputError(f"{path}: this is a folder. Name a file.")
        with path.open("rb") as file:
            data = file.read(min(limit, path.stat().st_size or limit) + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {cause}. Check the path.") from None
    if len(data) > limit:
        raise InputError(f"{path}: larger than the limit of {limit:,} bytes. Split it.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a workbook or archive, not text. Save it as CSV.")
    text = re.sub(r"\r+\n|\r", "\n", _decode(data, path, code_page)).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as UTF-8 text.")
    return text


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """For our own recordings, which may be of any size. What is not Unicode can only be an id."""
    try:
        with path.open("rb") as file:
            encoding = marked_encoding(file.read(2000)) or "utf-8-sig"
        with path.open(encoding=encoding, errors="replace", newline="") as text:
            yield text
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None


def as_code_page(name: str) -> str:
    try:
        if b"id".decode(name) == "id":
            return name
    except (LookupError, ValueError):
        pass
    raise InputError(f"{quoted(name)} is not a code page. Use a name such as cp1250 or cp1251.")


def _decode(data: bytes, path: Path, code_page: str | None) -> str:
    marked = marked_encoding(data)
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    place = f"{path}, line {line}"
    remedy = 'the file as UTF-8, or name its code page in the scenario: encoding = "cp1250".'
    if not code_page and (declared := _DECLARED.search(data)):
        with located(f"{path}: encoding"):
            code_page = as_code_page(declared[1].decode())
    partly_utf8 = not data.decode("utf-8", "ignore").isascii()
    if not marked and (code_page or not partly_utf8):
        with suppress(UnicodeError):
            text = data.decode(code_page or "cp1252")
            if not code_page:  # a wrong guess can only garble names
                guess = "not UTF-8, so read as Windows-1252"
                _log.warning("%s: %s. If names look wrong, save %s", place, guess, remedy)
            return text
    raise InputError(f"{place}: the text cannot be decoded. Save {remedy}")


def marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows as a zero byte beside every ASCII character.
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > min(len(data), 2000) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


Encoding = Annotated[
    str | None,
    Key("The code page, if not UTF-8 or UTF-16.", lambda value: as_code_page(as_text(value))),
]
