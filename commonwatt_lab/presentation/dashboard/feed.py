"""Follows a rounds.csv as it grows."""

import csv
import math
import os
import statistics
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from commonwatt.files import from_cell
from commonwatt.protocol.messages import SignalKind
from commonwatt_lab.formatting import straggles
from utility_node.storage.logs import ROUND_COLUMNS
from utility_node.storage.sample import Thinned

Row = dict[str, str]
_MOST_POINTS, _LATEST_FOR_MEDIAN, _STRAGGLERS_SHOWN, _EARLIER_SHOWN = 600, 1000, 5, 5
_HISTORY_BYTES = 5_000_000  # of an earlier start's rounds: about one longest negotiation


class _Point(NamedTuple):
    round: int
    g: float | None
    price: float | None
    residual: float | None
    duration_ms: float


class _Negotiation:
    def __init__(self, token: str) -> None:
        self.token = token
        self._points: Thinned[_Point] = Thinned(_MOST_POINTS)
        self._durations: deque[float] = deque(maxlen=_LATEST_FOR_MEDIAN)
        self._stragglers: Counter[str] = Counter()
        self._kind, self._fallback = "", 0

    def add(self, row: Row) -> None:
        g, price, residual = (_finite(row[name]) for name in ("g", "price", "residual"))
        duration_ms = float(row["duration_ms"])
        if self._kind == SignalKind.TOTAL and row["kind"] not in (self._kind, "various"):
            self._fallback = self._fallback or self._points.count
        self._kind = self._kind or row["kind"]
        self._points.add(_Point(self._points.count + 1, g, price, residual, duration_ms))
        self._durations.append(duration_ms)
        if row["slowest"]:
            self._stragglers[from_cell(row["slowest"])] += 1

    def view(self) -> dict[str, Any]:
        points, count = self._points.points, self._points.count
        named = self._stragglers.most_common(_STRAGGLERS_SHOWN)
        return {
            "negotiation": self.token,
            "count": count,
            "last": points[-1]._asdict() if points else None,
            "median_ms": statistics.median(self._durations) if points else None,
            "slowest": [each for each in named if straggles(each[1], count)],
            "fallback": self._fallback or None,  # the last round before it
            **{name: [getattr(each, name) for each in points] for name in _Point._fields},
        }


class RoundFeed:
    """The latest negotiations' rounds.

    Rows that were there before the feed began are shown, but not passed to `count`.
    """

    def __init__(self, path: Path, count: Callable[[Row], None]) -> None:
        self._path, self._count = path, count
        self._latest = _Negotiation("")
        self._earlier: deque[dict[str, Any]] = deque(maxlen=_EARLIER_SHOWN)
        self._old_bytes = self._offset = 0
        self._seen = b""  # the line before the offset, which tells if the file was replaced
        with suppress(OSError):
            self._old_bytes = path.stat().st_size
            self._offset = max(self._old_bytes - _HISTORY_BYTES, 0)

    def catch_up(self) -> dict[str, Any]:
        """Read the new rows, and give what the page shows."""
        with suppress(OSError), self._path.open("rb") as file:
            file.seek(self._offset - len(self._seen))
            shrunk = os.fstat(file.fileno()).st_size < self._offset
            if shrunk or file.read(len(self._seen)) != self._seen:
                self._old_bytes = self._offset = file.seek(0)
                self._latest, self._seen = _Negotiation(""), b""
            for line in file:
                if not line.endswith(b"\n"):
                    break
                self._offset, self._seen = self._offset + len(line), line
                with suppress(ValueError, csv.Error):  # the header, or part of a row
                    self._take(line)
        return self._latest.view() | {"earlier": list(self._earlier)}

    def _take(self, line: bytes) -> None:
        row = dict(zip(ROUND_COLUMNS, next(csv.reader([line.decode()])), strict=True))
        int(row["round"])
        if row["negotiation"] != self._latest.token:
            if (ended := self._latest.view())["count"] > 1:
                self._earlier.append({key: ended[key] for key in ("round", "residual")})
            self._latest = _Negotiation(row["negotiation"])
        self._latest.add(row)
        if self._offset > self._old_bytes:
            self._count(row)


def _finite(cell: str) -> float | None:
    return value if math.isfinite(value := float(cell)) else None
