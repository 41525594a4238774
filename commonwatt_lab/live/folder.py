"""Finds a market's folder, and keeps a second market out of it."""

from contextlib import AbstractContextManager
from pathlib import Path

from platformdirs import user_state_path

from commonwatt.errors import RunError
from commonwatt.market_folder import MarketFolder
from commonwatt_lab.locking import locked


def market_folder(given: Path | None, market: str = "main") -> MarketFolder:
    return MarketFolder((given or user_state_path("commonwatt") / market).absolute())


def not_running(folder: MarketFolder) -> RunError:
    return RunError(
        f"no market is running in {folder.root}. "
        "Start it with `commonwatt serve` or `docker compose up`."
    )


def claimed(folder: MarketFolder) -> AbstractContextManager[None]:
    taken = f"a market is already running in {folder.root}. Stop it, or name another --dir."
    return locked(folder.root, taken, mode=0o700)
