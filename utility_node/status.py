"""Reads what a live market has recorded, whether or not it still runs."""

import time
from pathlib import Path
from typing import Any

from commonwatt.errors import RunError
from commonwatt.market_folder import FORMAT, MarketFolder, fetch

_STALE_AFTER_S = 10.0


def read_status(folder: MarketFolder) -> dict[str, Any]:
    deadline = time.monotonic() + _STALE_AFTER_S
    while folder.terms.exists() and not folder.status.exists() and time.monotonic() < deadline:
        time.sleep(0.05)  # the market is starting for the first time
    if (status := current_status(folder)) is None:
        raise RunError(
            f"no market has run in {folder.root}. Start one with `commonwatt serve`, or name its "
            "folder with --dir. For compose: docker compose exec utility commonwatt status"
        )
    return status


def current_status(folder: MarketFolder, with_settlement: bool = True) -> dict[str, Any] | None:
    if (status := fetch(folder.status)) is None:
        return None
    if time.time() - folder.status.stat().st_mtime > _STALE_AFTER_S:
        stopped = {"state": "stopped", "members": [], "late": []}
        status |= stopped | {"settlements": max(settlement_numbers(folder), default=0)}
    last = fetch(settlement_file(folder, status["settlements"])) if with_settlement else None
    return {"format": FORMAT, "late": [], "rejected": {}, **status, "last_settlement": last}


def settlement_file(folder: MarketFolder, number: int) -> Path:
    return folder.settlements / f"{number:06}.json"


def settlement_numbers(folder: MarketFolder) -> set[int]:
    stems = (path.stem for path in folder.settlements.glob("*.json"))
    return {int(stem) for stem in stems if stem.isdecimal()}
