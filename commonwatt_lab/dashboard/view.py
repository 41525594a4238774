"""All that the page shows of a market, read from its folder."""

import threading
from dataclasses import asdict
from pathlib import Path
from typing import Any

from commonwatt.market_folder import MarketFolder, fetch
from commonwatt_lab.dashboard.feed import RoundFeed
from commonwatt_lab.dashboard.metrics import Metrics
from commonwatt_lab.live.terms import read_terms
from commonwatt_lab.wording import faulty
from utility_node.round_log import ROUNDS
from utility_node.status import current_status, settlement_file

_HISTORY = 12
_NOT_YET: dict[str, Any] = {
    "state": "waiting",
    "failure": None,
    "members": [],
    "late": [],
    "rejected": {},
    "settlements": 0,
    "last_settlement": None,
}


class MarketView:
    def __init__(self, folder: MarketFolder, rounds: Path) -> None:
        self._folder, self._metrics = folder, Metrics()
        self._feed = RoundFeed(rounds / ROUNDS, self._metrics.count)
        self._briefs: dict[int, dict[str, Any] | None] = {}
        self._reading = threading.Lock()

    def state(self) -> dict[str, Any]:
        with self._reading:
            status = current_status(self._folder) or _NOT_YET
            return status | {
                "terms": asdict(read_terms(self._folder)),
                "faulty": faulty(status["rejected"]),
                "rounds": self._feed.catch_up(),
                "history": self._history(status["settlements"]),
            }

    def metrics(self) -> bytes:
        return self._metrics.exposition(self.state())

    def _history(self, last: int) -> list[dict[str, Any]]:
        numbers = range(last, max(last - _HISTORY, 0), -1)
        self._briefs = {each: self._briefs.get(each) or self._brief(each) for each in numbers}
        return [brief for brief in self._briefs.values() if brief]

    def _brief(self, number: int) -> dict[str, Any] | None:
        if (record := fetch(settlement_file(self._folder, number))) is None:
            return None
        brief = {key: record[key] for key in ("number", "game", "rounds", "g", "price")}
        return brief | {"customers": len(record["customers"])}
