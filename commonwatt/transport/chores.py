"""Lets a node's owner look at the outside world now and then, between messages."""

from collections.abc import Callable, Sequence

from commonwatt.protocol.node import Layer, Node, Output

_EVERY_S = 0.5


class WithChores(Layer):
    """The same node, but `chores(now)` is also called twice a second while it is connected."""

    def __init__(self, inner: Node, chores: Callable[[float], Sequence[Output]]) -> None:
        super().__init__(inner)
        self._chores = chores
        self._due = 0.0

    @property
    def wake_at(self) -> float:
        return min(self._due, self._inner.wake_at)

    def wake(self, now: float) -> Sequence[Output]:
        if self._inner.wake_at <= self._due:
            return self._inner.wake(now)
        self._due = now + _EVERY_S
        return self._chores(now)
