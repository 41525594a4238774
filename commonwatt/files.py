"""Writing and locking files that other processes may be using."""

import json
import os
import secrets
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from commonwatt.errors import CommonwattError, RunError
from commonwatt.portable import WINDOWS

_FORMULA_SIGNS = ("=", "+", "-", "@")
_PAUSES_S = (0.001, 0.004, 0.01, 0.02, 0.04)
Result = TypeVar("Result")


class InUseError(RunError):
    """On Windows, another program keeps a file from being written, as a spreadsheet does."""


def write_whole(
    path: Path, text: str | Iterable[str], *, private: bool = False, durable: bool = False
) -> None:
    """Replace a file. A reader sees the old file or the new one, never part of one.

    Windows replaces no file that is open. There, one that stays open is written over instead.
    """
    partial = path.with_name(f".{path.name}.partial")
    descriptor = os.open(
        partial, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600 if private else 0o666
    )
    with os.fdopen(descriptor, "w", encoding="utf-8", newline="\n") as file:
        file.writelines([text] if isinstance(text, str) else text)
        if durable:
            file.flush()
            _sync(descriptor)
    try:
        patiently(lambda: partial.replace(path), PermissionError)
    except PermissionError:
        if not WINDOWS or not os.access(path, os.W_OK) or path.is_dir():
            raise
        _write_over(path, partial)


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # whose fsync leaves the data in the drive's cache
        import fcntl

        with suppress(OSError):  # not every file system has it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def _write_over(path: Path, partial: Path) -> None:
    try:
        shutil.copyfile(partial, path)
    except PermissionError:
        raise InUseError(
            f"cannot write {path}: another program has it open. Close it there, and try again."
        ) from None
    finally:
        partial.unlink()


def patiently(work: Callable[[], Result], *passing: type[Exception]) -> Result:
    """On Windows, try again for a moment after errors that come of sharing a file."""
    for pause_s in _PAUSES_S if WINDOWS else ():
        with suppress(*passing):
            return work()
        time.sleep(pause_s)
    return work()


def to_json(content: dict[str, Any]) -> str:
    """A result as JSON text."""
    return "".join(json_pieces(content)).rstrip()


def json_pieces(content: dict[str, Any]) -> Iterator[str]:
    """A result as JSON text, piece by piece. A table with an `as_json` is written by that."""
    tables, mark = [], f"table-{secrets.token_hex(8)}"

    def set_aside(table: Any) -> str:
        tables.append(table)
        return mark

    first, *others = json.dumps(content, indent=2, allow_nan=False, default=set_aside).split(
        f'"{mark}"'
    )
    yield first
    for table, text in zip(tables, others, strict=True):
        yield from table.as_json()
        yield text
    yield "\n"


def printable(text: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def as_cell(text: str) -> str:
    """Users' text for a CSV file: on one line, and never a formula in a spreadsheet."""
    line = printable(text)
    return f"'{line}" if line.lstrip().startswith(_FORMULA_SIGNS) or line[:1] == "'" else line


def from_cell(cell: str) -> str:
    """The text that `as_cell` was given."""
    return cell.removeprefix("'")


@contextmanager
def writing_to(folder: Path, failure: type[CommonwattError] = RunError) -> Iterator[None]:
    """Turn a failure to write into an error that names the folder."""
    try:
        yield
    except OSError as error:
        remedy = "Use a folder that is writable and has room."
        if WINDOWS and isinstance(error, PermissionError):
            remedy += " Close any program that has one of its files open."
        raise failure(f"cannot write to {folder}: {error.strerror}. {remedy}") from None


@contextmanager
def locked(folder: Path, if_taken: str, mode: int = 0o777) -> Iterator[None]:
    """Hold a folder's lock, or raise `if_taken`. Makes the folder, with `mode`, if need be."""
    from filelock import FileLock, Timeout  # slow to import, and `status` does without

    lock = FileLock(folder / "lock")
    with writing_to(folder):
        folder.mkdir(mode=mode, parents=True, exist_ok=True)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise RunError(if_taken) from None
    try:
        yield
    finally:
        lock.release()
