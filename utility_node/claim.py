"""Keeps a second utility out of a market, also when the two share nothing but the broker."""

import math
from collections.abc import Sequence

from commonwatt.errors import RunError
from commonwatt.protocol.messages import Claim
from commonwatt.protocol.node import Delivery, Layer, Node, Output, Post

_OBJECTIONS_WITHIN_S = 0.4
SECOND_UTILITY = "another utility is running this market. Stop it, or name another --market."


class SoleUtility(Layer):
    """A newcomer says nothing but its claim until others have had time to object. It yields to one
    that is established; between equals, the lower token yields."""

    def __init__(self, inner: Node, token: str) -> None:
        super().__init__(inner)
        self._token, self._connection = token, ""
        self._established = False
        self._establish_at = math.inf

    @property
    def wake_at(self) -> float:
        return self._inner.wake_at if self._established else self._establish_at

    def connected(self, connection: str, now: float) -> Sequence[Output]:
        if self._established:
            return [self._claim(), *self._inner.connected(connection, now)]
        self._connection, self._establish_at = connection, now + _OBJECTIONS_WITHIN_S
        return [self._claim()]

    def received(self, delivery: Delivery, now: float) -> Sequence[Output]:
        if not isinstance(other := delivery.message, Claim):
            return self._inner.received(delivery, now) if self._established else []
        if other.utility == self._token:
            return []
        if (other.established, other.utility) > (self._established, self._token):
            raise RunError(SECOND_UTILITY)
        return [self._claim()]

    def wake(self, now: float) -> Sequence[Output]:
        if self._established:
            return self._inner.wake(now)
        self._established = True
        return self._inner.connected(self._connection, now)

    def _claim(self) -> Post:
        return Post(Claim(utility=self._token, established=self._established))
