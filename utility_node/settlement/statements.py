"""Collects from each feeder its customers' demands, once the sums have come to rest."""

import math
from collections.abc import Mapping

import numpy as np

from commonwatt.protocol.messages import MOST_PAGES_ASKED, Fault, Itemise, Items
from commonwatt.protocol.node import Output, Post
from commonwatt.series import Floats
from utility_node.membership.roster import Member
from utility_node.negotiation.retries import RetryTimer


class _Statement:
    def __init__(self, timer: RetryTimer, now: float) -> None:
        self.pages: dict[int, Items] = {}
        self.page_count = 1  # until the first page tells
        self.asked: set[int] = set()
        self.listed, self.asked_at = 0, now
        self.retries = timer.retries(now)


class Statements:
    """The feeders' lists of their customers.

    Pages are asked for a few at a time, so that no queue in the broker overflows.
    """

    def __init__(
        self, token: str, feeders: Mapping[str, Member], timer: RetryTimer, now: float
    ) -> None:
        self._token, self._feeders, self._timer = token, feeders, timer
        self._all = {seat: _Statement(timer, now) for seat in feeders}
        self.owed = dict(self._all)

    @property
    def wake_at(self) -> float:
        return min((each.retries.due for each in self.owed.values()), default=math.inf)

    def open(self) -> list[Output]:
        """Ask every feeder for its first page."""
        return [self._ask(seat) for seat in self.owed]

    def forgive(self, now: float) -> None:
        """After an outage, give everyone their full time to answer again."""
        for statement in self.owed.values():
            statement.retries = self._timer.retries(now, after_outage=True)

    def received(self, seat: str, items: Items, now: float) -> list[Output] | Fault:
        statement = self.owed.get(seat)
        if statement is None or items.page not in statement.asked:
            return Fault.DUPLICATE
        self._timer.answered(self._feeders[seat].round_trip, statement.asked_at, now)
        statement.listed += len(items.ids)
        statement.asked.remove(items.page)
        statement.pages[items.page] = items
        statement.page_count = items.pages if items.page == 0 else statement.page_count
        statement.retries = self._timer.retries(now)
        overfull = statement.listed > self._feeders[seat].customers
        if overfull or len(statement.pages) == statement.page_count:
            del self.owed[seat]
            return []
        if statement.asked:
            return []
        statement.asked_at = now
        return [self._ask(seat)]

    def silent(self, now: float) -> list[str]:
        """The feeders that have had all their retries."""
        due = self._due(now)
        return [seat for seat in due if self.owed[seat].retries.exhausted]

    def wake(self, now: float) -> list[Output]:
        due = self._due(now)
        for seat in due:
            self.owed[seat].retries.note_sent(now)
        return [self._ask(seat) for seat in due]

    def listed_by(self, seat: str, report: Floats) -> tuple[list[str], Floats] | None:
        """Its customers' ids and demands by period, or None if they are not what it reported."""
        pages = [page for _, page in sorted(self._all[seat].pages.items())]
        ids = [name for page in pages for name in page.ids]
        whole = all(len(page.ids) * len(report) == len(page.q) for page in pages)
        if not whole or len(ids) != self._feeders[seat].customers:
            return None
        demands = np.concatenate([page.q for page in pages]).reshape(len(ids), -1)
        return (ids, demands) if np.allclose(demands.sum(axis=0), report, 1e-9, 0) else None

    def _due(self, now: float) -> list[str]:
        timer = self._timer
        timeout_s = timer.timeout_for(self._feeders[seat].round_trip for seat in self.owed)
        return [seat for seat, s in self.owed.items() if timer.is_due(s.retries, timeout_s, now)]

    def _ask(self, seat: str) -> Post:
        statement = self.owed[seat]
        if not statement.asked:
            first = len(statement.pages)
            statement.asked = set(range(first, min(first + MOST_PAGES_ASKED, statement.page_count)))
        return Post(Itemise(negotiation=self._token, pages=sorted(statement.asked)), seat)
