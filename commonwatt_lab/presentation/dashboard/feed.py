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
from utility_node.storage.logs import ROUND_COLUMNS

Row = dict[str, str]
_MOST_POINTS, _LATEST_FOR_MEDIAN, _SLOWEST_SHOWN = 600, 1000, 5
_HISTORY_BYTES = 5_000_000  # of an earlier start's rounds: about one longest negotiation


class _Point(NamedTuple):
    round: int
    g: float | None
    price: float | None
    residual: float | None
    duration_ms: float


class _Negotiation:
    """Keeps ever fewer of the points, so that its size has a bound."""

    def __init__(self, token: str) -> None:
        self.token, self._stride = token, 1
        self._points: list[_Point] = []
        self._last: _Point | None = None
        self._durations: deque[float] = deque(maxlen=_LATEST_FOR_MEDIAN)
        self._slowest: Counter[str] = Counter()

    def add(self, row: Row) -> None:
        number = self._last.round + 1 if self._last else 1
        g, price, residual = (_finite(row[name]) for name in ("g", "price", "residual"))
        self._last = _Point(number, g, price, residual, float(row["duration_ms"]))
        self._durations.append(self._last.duration_ms)
        self._slowest[from_cell(row["slowest"])] += 1
        if (number - 1) % self._stride == 0:
            self._points.append(self._last)
        if len(self._points) > _MOST_POINTS:
            self._points, self._stride = self._points[::2], 2 * self._stride

    def view(self) -> dict[str, Any]:
        last, points = self._last, self._points
        if last and points[-1] is not last:
            points = [*points, last]
        return {
            "negotiation": self.token,
            "count": last.round if last else 0,
            "last": last._asdict() if last else None,
            "median_ms": statistics.median(self._durations) if last else None,
            "slowest": self._slowest.most_common(_SLOWEST_SHOWN),
            **{name: [getattr(each, name) for each in points] for name in _Point._fields},
        }


class RoundFeed:
    """The latest negotiation's rounds.

    Rows that were there before the feed began are shown, but not passed to `count`.
    """

    def __init__(self, path: Path, count: Callable[[Row], None]) -> None:
        self._path, self._count = path, count
        self._latest = _Negotiation("")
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
        return self._latest.view()

    def _take(self, line: bytes) -> None:
        row = dict(zip(ROUND_COLUMNS, next(csv.reader([line.decode()])), strict=True))
        int(row["round"])
        if row["negotiation"] != self._latest.token:
            self._latest = _Negotiation(row["negotiation"])
        self._latest.add(row)
        if self._offset > self._old_bytes:
            self._count(row)


def _finite(cell: str) -> float | None:
    return value if math.isfinite(value := float(cell)) else None
