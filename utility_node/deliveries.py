"""Sends bills until they are receipted. The next negotiation does not wait for that."""

import math
from collections.abc import Iterable

from commonwatt.protocol.messages import AnyBill
from commonwatt.protocol.node import Output, Post
from utility_node.settings import Settings

_MOST_WAITING = 100


class Deliveries:
    """A bill that it gives up on stays owed in the journal, until its customer next joins."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.pending: dict[str, dict[str, AnyBill]] = {}  # by seat, then by negotiation
        self._reminders = settings.reminders(math.inf)

    @property
    def wake_at(self) -> float:
        return self._reminders.due if self.pending else math.inf

    def send(self, bills: Iterable[tuple[str, AnyBill]], now: float) -> list[Output]:
        posts: list[Output] = []
        for seat, bill in bills:
            waiting = self.pending.setdefault(seat, {})
            waiting[bill.negotiation] = bill
            if len(waiting) > _MOST_WAITING:  # a member that never sends a receipt
                del waiting[next(iter(waiting))]
            posts.append(Post(bill, seat))
        if posts:
            self._reminders = self._settings.reminders(now)
        return posts

    def receipted(self, seat: str, negotiation: str) -> None:
        self.pending.get(seat, {}).pop(negotiation, None)
        if not self.pending.get(seat):
            self.forget(seat)

    def forget(self, seat: str) -> None:
        self.pending.pop(seat, None)

    def forgive(self, now: float) -> None:
        self._reminders = self._settings.reminders(now, after_outage=True)

    def wake(self, now: float) -> list[Output]:
        if self._reminders.exhausted:
            self.pending.clear()
        self._reminders.note_sent(now)
        return [Post(bill, seat) for seat, bills in self.pending.items() for bill in bills.values()]
