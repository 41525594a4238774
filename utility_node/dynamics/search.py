"""Periods that nothing couples: one search for each, all in step."""

from collections.abc import Sequence
from typing import Protocol

from commonwatt.expressions.operations import Floats
from commonwatt.protocol.messages import PeriodSignal, SignalKind


class Search(Protocol):
    kind: SignalKind  # of the next signal
    value: float
    residual: float  # after the last answers
    settled: bool
    stuck: str | None  # why more rounds would not help
    culprits: dict[int, str]  # who keeps it from settling, by position, and how

    def hear(self, demands: Floats) -> None:
        """Take every member's answer to the signal, in an order that never changes."""


class Separately:
    def __init__(self, searches: Sequence[Search]) -> None:
        self._searches = searches
        self.residual, self.settled = 1.0, False
        self.stuck: str | None = None
        self.culprits: dict[int, str] = {}

    def signal(self, negotiation: str, number: int) -> PeriodSignal:
        """A period that has settled is held, while the others go on."""
        calls = [(SignalKind.HOLD, 0.0) if s.settled else (s.kind, s.value) for s in self._searches]
        return PeriodSignal.of(negotiation, number, calls)

    def hear(self, demands: Floats) -> None:
        """A row for each member, and a column for each period."""
        for period, search in enumerate(self._searches):
            if not search.settled:
                search.hear(demands[:, period].copy())
                self.culprits |= search.culprits
                if search.stuck:
                    self.stuck = f"in period {period + 1}, {search.stuck}"
        self.residual = max(search.residual for search in self._searches)
        self.settled = all(search.settled for search in self._searches)
