"""When the next negotiation opens, and who it must wait for."""

import math
from collections.abc import Iterable

from commonwatt.protocol.messages import RollCall
from commonwatt.protocol.node import Output, Post
from utility_node.events import Left, Missing, TooFew

# Customers tend to come and go in crowds: wait for a lull, but not for ever.
_LULL_S = 0.2
_LONGEST_GATHERING_S = 2.0
_PAUSED_IF_LATE_BY_S = 1.0


class Scheduler:
    """Says when to open a negotiation.

    Until the first settlement, no negotiation opens with fewer than `expected` members. For
    those who are `awaited` by id, the wait ends once none has come for `patience_s`.
    """

    def __init__(self, expected: int) -> None:
        self._expected, self._present = expected, 0
        self.awaited: dict[str, None] = {}
        self._patience_s, self._cause, self._call_every_s = 0.0, "", math.inf
        self._warn_at = self._give_up_at = self._call_at = math.inf
        self._open_at = self._open_by = math.inf
        self.wake_at = math.inf

    def await_ids(self, ids: Iterable[str], patience_s: float, cause: str, now: float) -> None:
        """Wait for these customers. `cause` explains giving up on one."""
        self.awaited |= dict.fromkeys(ids)
        self._patience_s, self._cause = patience_s, cause
        self.forgive(now)

    def call_the_roll(self, every_s: float) -> None:
        """Keep asking for hellos: the awaited take themselves for members, and speak only if
        asked."""
        self._call_every_s = every_s

    def forgive(self, now: float) -> None:
        """Start the wait for the awaited again."""
        self._warn_at, self._give_up_at = now + self._patience_s / 2, now + self._patience_s
        self._call_at = now + self._call_every_s
        self._plan()

    def note_arrival(self, customer_id: str, now: float) -> None:
        """A customer has joined."""
        if customer_id in self.awaited:
            del self.awaited[customer_id]
            self.forgive(now)

    def note_members(self, count: int) -> list[Output]:
        """The number of members has changed."""
        before, self._present = self._present, count
        self._plan()
        return [TooFew(self._expected - count)] if count < min(before, self._expected) else []

    def give_up_on(self, ids: Iterable[str], cause: str, now: float) -> list[Output]:
        """Stop waiting for these customers."""
        absent = [each for each in ids if each in self.awaited]
        for each in absent:
            del self.awaited[each]
        if absent:
            self.want(now, at_once=True)
        return [Left(each, cause, None) for each in absent]

    def want(self, now: float, at_once: bool = False) -> None:
        """Ask for a negotiation, after a lull or at once."""
        self._open_by = min(self._open_by, now + _LONGEST_GATHERING_S)
        self._open_at = now if at_once else min(now + _LULL_S, self._open_by)
        self._plan()

    def wake(self, now: float, idle_at: float) -> list[Output]:
        """Call, warn of or give up on the awaited. Until `idle_at`, answers are still arriving."""
        if now > self.wake_at + _PAUSED_IF_LATE_BY_S:
            self.forgive(now)
            return []
        if now >= self._give_up_at:
            return self.give_up_on(list(self.awaited), self._cause.format(self._patience_s), now)
        if now < self._warn_at:
            self._call_at = idle_at if now < idle_at else now + self._call_every_s
            self._plan()
            return [] if now < idle_at else [Post(RollCall())]
        self._warn_at = math.inf
        self._plan()
        return [Missing(list(self.awaited))]

    def note_opened(self) -> None:
        """The negotiation that was wanted has opened."""
        self._open_at = self._open_by = self.wake_at = math.inf

    def note_settlement(self) -> None:
        """From now on, any number of members will do."""
        self._expected = 0

    def _plan(self) -> None:
        if self.awaited:
            self.wake_at = min(self._warn_at, self._give_up_at, self._call_at)
        else:
            self.wake_at = self._open_at if self._present >= self._expected else math.inf
