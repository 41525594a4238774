"""Sends bills until they are receipted. The next negotiation does not wait for that."""

import math
from collections.abc import Iterable, Mapping

from commonwatt.protocol.messages import AnyBill
from commonwatt.protocol.node import Output, Post
from utility_node.membership.roster import Member
from utility_node.negotiation.retries import RetryTimer

_MOST_WAITING = 100


class Outbox:
    """The bills that have no receipt yet.

    A bill that it gives up on stays owed in the journal, until its customer next joins.
    """

    def __init__(self, members: Mapping[str, Member], timer: RetryTimer) -> None:
        self._members, self._timer = members, timer
        self.pending: dict[str, dict[str, AnyBill]] = {}  # by seat, then by negotiation
        self._retries = timer.retries(math.inf)

    @property
    def wake_at(self) -> float:
        return self._retries.due if self.pending else math.inf

    def send(self, bills: Iterable[tuple[str, AnyBill]], now: float) -> list[Output]:
        """Post these bills, each to its seat."""
        posts: list[Output] = []
        for seat, bill in bills:
            waiting = self.pending.setdefault(seat, {})
            waiting[bill.negotiation] = bill
            if len(waiting) > _MOST_WAITING:  # a member that never sends a receipt
                del waiting[next(iter(waiting))]
            posts.append(Post(bill, seat))
        if posts:
            self._retries = self._timer.retries(now)
        return posts

    def receipted(self, seat: str, negotiation: str, now: float) -> None:
        """Take a receipt."""
        trip = self._members[seat].round_trip
        if self.pending.get(seat, {}).pop(negotiation, None):
            self._timer.answered(trip, self._retries.asked_at, now)
        else:
            self._timer.leftover(trip, now)
        if not self.pending.get(seat):
            self.forget(seat)

    def forget(self, seat: str) -> None:
        """Stop sending to a member that has left."""
        self.pending.pop(seat, None)

    def forgive(self, now: float) -> None:
        """After an outage, give everyone their full time to answer again."""
        self._retries = self._timer.retries(now, after_outage=True)

    def wake(self, now: float) -> list[Output]:
        timeout_s = self._timer.timeout_for(self._members[seat].round_trip for seat in self.pending)
        if not self._timer.is_due(self._retries, timeout_s, now):
            return []
        if self._retries.exhausted:
            self.pending.clear()
        self._retries.note_sent(now)
        return [Post(bill, seat) for seat, bills in self.pending.items() for bill in bills.values()]
