"""Keeps two commands from working in one folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from commonwatt.errors import RunError
from commonwatt.files import writing_to


@contextmanager
def locked(folder: Path, if_taken: str, mode: int = 0o777) -> Iterator[None]:
    """Makes the folder, with `mode`, if it does not exist."""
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
