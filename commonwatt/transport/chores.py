"""Lets a node's owner look at the outside world now and then, between messages."""

from collections.abc import Callable, Sequence

from commonwatt.protocol.messages import Message
from commonwatt.protocol.node import Node, Output

_EVERY_S = 0.5


class WithChores:
    """The same node, but `chores(now)` is also called twice a second while it is connected."""

    def __init__(self, node: Node, chores: Callable[[float], Sequence[Output]]) -> None:
        self._node, self._chores = node, chores
        self._due = 0.0

    @property
    def finished(self) -> bool:
        return self._node.finished

    @property
    def wake_at(self) -> float:
        return min(self._due, self._node.wake_at)

    def farewell(self, connection: str) -> Message | None:
        return self._node.farewell(connection)

    def connected(self, connection: str, now: float) -> Sequence[Output]:
        return self._node.connected(connection, now)

    def received(self, seat: str | None, message: Message, now: float) -> Sequence[Output]:
        return self._node.received(seat, message, now)

    def wake(self, now: float) -> Sequence[Output]:
        if now >= self._node.wake_at:
            return self._node.wake(now)
        self._due = now + _EVERY_S
        return self._chores(now)
