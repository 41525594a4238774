"""The market's figures for Prometheus. None names a customer."""

import math
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from commonwatt.protocol.messages import Fault
from commonwatt_lab.presentation.dashboard.feed import Row

_BUCKETS_S = [factor * 10.0**power for power in range(-3, 2) for factor in (1, 2, 5)]
_STATES = ("waiting", "negotiating", "settled", "impasse", "stopped")
_COUNTED = {
    "messages": "Signals sent and reports received",
    "bytes": "Payload of the signals and reports",
    "retransmissions": "Signals sent again",
    "late": "Reports that missed their round",
    "duplicates": "Reports that had come before",
}
_GAUGES = {
    "members": "Customers that are connected",
    "late_members": "Customers that are holding the rounds up",
    "settlements": "Settlements on record",
    "total_demand": "g in the latest round",
    "price": "The average cost in the latest round",
    "residual": "The residual of the latest round",
}


class Metrics:
    """Counts the rounds, and formats them and the market's state for /metrics."""

    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        ours: dict[str, Any] = {"namespace": "commonwatt", "registry": self._registry}
        self._rounds = Counter("rounds", "Rounds that have ended", **ours)
        self._durations = Histogram(
            "round_duration_seconds", "How long rounds take", buckets=_BUCKETS_S, **ours
        )
        self._counters = {name: Counter(name, text, **ours) for name, text in _COUNTED.items()}
        self._gauges = {name: Gauge(name, text, **ours) for name, text in _GAUGES.items()}
        self._state = Gauge("state", "1 for the state that the market is in", ["state"], **ours)
        self._rejected = Gauge(
            "rejected", "Messages rejected since the utility started", ["fault"], **ours
        )

    def count(self, row: Row) -> None:
        """Take a row of rounds.csv."""
        self._rounds.inc()
        self._durations.observe(float(row["duration_ms"]) / 1000)
        for name, counter in self._counters.items():
            counter.inc(int(row[name]))

    def exposition(self, state: dict[str, Any]) -> bytes:
        """The text that Prometheus reads."""
        last = state["rounds"]["last"] or {}
        values = {
            "members": len(state["members"]),
            "late_members": len(state["late"]),
            "settlements": state["settlements"],
            "total_demand": last.get("g"),
            "price": last.get("price"),
            "residual": last.get("residual"),
        }
        for name, value in values.items():
            self._gauges[name].set(math.nan if value is None else value)
        for fault in Fault:
            self._rejected.labels(fault).set(
                sum(each.get(fault, 0) for each in state["rejected"].values())
            )
        for name in _STATES:
            self._state.labels(name).set(name == state["state"])
        return generate_latest(self._registry)
