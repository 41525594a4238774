"""A search picks each round's number and judges the answers."""

from typing import Protocol

from commonwatt.expressions.operations import Floats
from commonwatt.protocol.messages import SignalKind


class Search(Protocol):
    kind: SignalKind  # of the next signal
    value: float
    residual: float  # after the last answers
    settled: bool
    stuck: str | None  # why more rounds would not help
    culprits: dict[int, str]  # who keeps it from settling, by position, and how

    def hear(self, demands: Floats) -> None:
        """Take every member's answer to the signal, in an order that never changes."""
