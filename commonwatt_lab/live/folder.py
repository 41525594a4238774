"""Finds a market's folder, and keeps a second market out of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from platformdirs import user_state_path

from commonwatt.errors import RunError
from commonwatt.files import writing_to
from commonwatt.market_folder import MarketFolder


def market_folder(given: Path | None, market: str = "main") -> MarketFolder:
    return MarketFolder((given or user_state_path("commonwatt") / market).absolute())


def not_running(folder: MarketFolder) -> RunError:
    return RunError(
        f"no market is running in {folder.root}. "
        "Start it with `commonwatt serve` or `docker compose up`."
    )


@contextmanager
def claimed(folder: MarketFolder) -> Iterator[None]:
    from filelock import FileLock, Timeout  # slow to import, and `status` does without

    lock = FileLock(folder.root / "lock", blocking=False)
    with writing_to(folder.root):
        folder.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise RunError(
                f"a market is already running in {folder.root}. Stop it, or name another --dir."
            ) from None
    try:
        yield
    finally:
        lock.release()
