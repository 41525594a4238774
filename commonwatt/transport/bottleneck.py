"""Limits the rate at which messages reach the utility."""

import math
from collections import deque
from collections.abc import Sequence

from commonwatt.protocol.node import Delivery, Layer, Node, Output


class Bottleneck(Layer):
    """All customers' messages wait in one queue, in order. None is lost."""

    def __init__(self, inner: Node, per_second: float) -> None:
        super().__init__(inner)
        self._spacing_s, self._free_at = 1 / per_second, -math.inf
        self._queue: deque[tuple[float, Delivery]] = deque()

    @property
    def wake_at(self) -> float:
        return min(self._queue[0][0], self._inner.wake_at) if self._queue else self._inner.wake_at

    def received(self, delivery: Delivery, now: float) -> Sequence[Output]:
        self._free_at = max(self._free_at, now) + self._spacing_s
        self._queue.append((self._free_at, delivery))
        return ()

    def wake(self, now: float) -> Sequence[Output]:
        if self._queue and self._queue[0][0] <= now:
            return self._inner.received(self._queue.popleft()[1], now)
        return self._inner.wake(now)


def rate_limited(utility: Node, per_second: float | None) -> Node:
    return Bottleneck(utility, per_second) if per_second else utility
