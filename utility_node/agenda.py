"""When the next negotiation opens, and who it must wait for."""

import math
from collections.abc import Iterable

from commonwatt.protocol.messages import RollCall
from commonwatt.protocol.node import Output, Post
from utility_node.notices import Left, Missing

# Customers tend to come and go in crowds: wait for a lull, but not for ever.
_LULL_S = 0.2
_LONGEST_GATHERING_S = 2.0


class Agenda:
    """The first negotiation waits without a bound until `expected` customers have come. For those
    who are `awaited` by id, the wait ends once none has come for `patience_s`."""

    def __init__(self, expected: int) -> None:
        self._expected = expected
        self._arrived: set[str] = set()  # also those who left again
        self.awaited: dict[str, None] = {}
        self._patience_s, self._cause, self._call_every_s = 0.0, "", math.inf
        self._warn_at = self._give_up_at = self._call_at = math.inf
        self._open_at = self._open_by = math.inf
        self.wake_at = math.inf

    @property
    def wanted(self) -> bool:
        return self._open_at < math.inf

    def await_ids(self, ids: Iterable[str], patience_s: float, cause: str, now: float) -> None:
        self.awaited |= dict.fromkeys(ids)
        self._patience_s, self._cause = patience_s, cause
        self.forgive(now)

    def call_the_roll(self, every_s: float) -> None:
        """The awaited take themselves for members, and speak only if asked."""
        self._call_every_s = every_s

    def forgive(self, now: float) -> None:
        self._warn_at, self._give_up_at = now + self._patience_s / 2, now + self._patience_s
        self._call_at = now + self._call_every_s
        self._plan()

    def note_arrival(self, customer_id: str, now: float) -> None:
        if len(self._arrived) < self._expected:
            self._arrived.add(customer_id)
        if customer_id in self.awaited:
            del self.awaited[customer_id]
            self.forgive(now)

    def give_up_on(self, ids: Iterable[str], cause: str, now: float) -> list[Output]:
        absent = [each for each in ids if each in self.awaited]
        for each in absent:
            del self.awaited[each]
        if absent:
            self.want(now, at_once=True)
        return [Left(each, cause, None) for each in absent]

    def want(self, now: float, at_once: bool = False) -> None:
        self._open_by = min(self._open_by, now + _LONGEST_GATHERING_S)
        self._open_at = now if at_once else min(now + _LULL_S, self._open_by)
        self._plan()

    def wake(self, now: float) -> list[Output]:
        """Only while some are awaited."""
        if now >= self._give_up_at:
            return self.give_up_on(list(self.awaited), self._cause.format(self._patience_s), now)
        if now < self._warn_at:
            self._call_at = now + self._call_every_s
            self._plan()
            return [Post(RollCall())]
        self._warn_at = math.inf
        self._plan()
        return [Missing(list(self.awaited))]

    def note_opened(self) -> None:
        self._open_at = self._open_by = self.wake_at = math.inf

    def _plan(self) -> None:
        if self.awaited:
            self.wake_at = min(self._warn_at, self._give_up_at, self._call_at)
        else:
            self.wake_at = self._open_at if len(self._arrived) >= self._expected else math.inf
