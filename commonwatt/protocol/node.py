"""A node is a state machine with no I/O and no clock: events in, posts and notices out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from commonwatt.protocol.messages import Message


@dataclass(frozen=True)
class Post:
    """A message to send. The utility names a seat, or None for all; customers name none."""

    message: Message
    seat: str | None = None


class Notice:
    """Something that a node tells whoever runs it, rather than the market."""


Output = Post | Notice


class Node(Protocol):
    """Times are seconds on any clock that never goes back."""

    @property
    def finished(self) -> bool: ...

    @property
    def wake_at(self) -> float:
        """When `wake` is next due; infinite if never."""

    def farewell(self, connection: str) -> Message | None:
        """What the others should hear if this connection ends."""

    def connected(self, connection: str, now: float) -> Sequence[Output]: ...

    def received(self, seat: str | None, message: Message, now: float) -> Sequence[Output]: ...

    def wake(self, now: float) -> Sequence[Output]: ...
