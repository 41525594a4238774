"""Asks some members for one thing each, outside the rounds, and asks again until it has come."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

from commonwatt.protocol.node import Output, Post
from utility_node.membership.roster import Member
from utility_node.negotiation.retries import RetryTimer


class Requests(ABC):
    """The retries of a request to each of these members."""

    def __init__(self, members: Mapping[str, Member], timer: RetryTimer, now: float) -> None:
        self._members, self._timer = members, timer
        self.owed = {seat: timer.retries(now) for seat in members}
        self.wake_at = math.inf  # never too late, but may be too early
        self._plan()

    @abstractmethod
    def _ask(self, seat: str) -> Post:
        """The request, or what is left of it."""

    def forgive(self, now: float) -> None:
        """After an outage, give everyone their full time to answer again."""
        self.owed = {seat: self._timer.retries(now, after_outage=True) for seat in self.owed}
        self._plan()

    def silent(self, now: float) -> list[str]:
        """The seats that have had all their retries."""
        return [seat for seat in self._due(now) if self.owed[seat].exhausted]

    def wake(self, now: float) -> list[Output]:
        due = self._due(now)
        for seat in due:
            self.owed[seat].note_sent(now)
        self._plan()
        return [self._ask(seat) for seat in due]

    def _answered(self, seat: str, in_full: bool, now: float) -> None:
        self._timer.answered(self._members[seat].round_trip, self.owed[seat].asked_at, now)
        if in_full:
            del self.owed[seat]
        else:
            self.owed[seat] = self._timer.retries(now)
            self.wake_at = min(self.wake_at, self.owed[seat].due)

    def _plan(self) -> None:
        self.wake_at = min((each.due for each in self.owed.values()), default=math.inf)

    def _due(self, now: float) -> list[str]:
        timer = self._timer
        timeout_s = timer.timeout_for(self._members[seat].round_trip for seat in self.owed)
        return [seat for seat, each in self.owed.items() if timer.is_due(each, timeout_s, now)]
