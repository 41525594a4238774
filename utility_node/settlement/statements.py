"""Collects the demands behind a sum, once the sums have come to rest."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from commonwatt.protocol.messages import MOST_PAGES_ASKED, Fault, Itemise, Items
from commonwatt.protocol.node import Output, Post
from commonwatt.series import Floats
from utility_node.membership.roster import Member
from utility_node.negotiation.requests import Requests
from utility_node.negotiation.retries import RetryTimer


@dataclass
class _Statement:
    pages: dict[int, Items] = field(default_factory=dict)
    page_count: int = 1  # until the first page tells
    asked: set[int] = field(default_factory=set)
    listed: int = 0


class Statements(Requests):
    """The feeders' lists of their customers and, after masked rounds, everyone's final demands.

    Pages are asked for a few at a time, so that no queue in the broker overflows.
    """

    def __init__(
        self, token: str, members: Mapping[str, Member], timer: RetryTimer, now: float
    ) -> None:
        super().__init__(members, timer, now)
        self._token, self._all = token, {seat: _Statement() for seat in members}

    def open(self) -> list[Output]:
        """Ask every member for its first page."""
        return [self._ask(seat) for seat in self.owed]

    def received(self, seat: str, items: Items, now: float) -> list[Output] | Fault:
        if seat not in self.owed or items.page not in (statement := self._all[seat]).asked:
            return Fault.DUPLICATE
        statement.listed += len(items.ids)
        statement.asked.remove(items.page)
        statement.pages[items.page] = items
        statement.page_count = items.pages if items.page == 0 else statement.page_count
        all_listed = statement.listed >= (self._members[seat].customers or 1)
        in_full = all_listed or len(statement.pages) == statement.page_count
        self._answered(seat, in_full, now)
        return [] if in_full or statement.asked else [self._ask(seat)]

    def listed_by(self, seat: str, periods: int) -> tuple[list[str], Floats] | None:
        """Its customers' ids and demands by period, or None if they are not all there."""
        pages = [page for _, page in sorted(self._all[seat].pages.items())]
        ids = [name for page in pages for name in page.ids]
        whole = all(len(page.ids) * periods == len(page.q) for page in pages)
        if not whole or len(ids) != (self._members[seat].customers or 1):
            return None
        return ids, np.concatenate([page.q for page in pages]).reshape(len(ids), -1)

    def _ask(self, seat: str) -> Post:
        statement = self._all[seat]
        if not statement.asked:
            first = len(statement.pages)
            statement.asked = set(range(first, min(first + MOST_PAGES_ASKED, statement.page_count)))
        return Post(Itemise(negotiation=self._token, pages=sorted(statement.asked)), seat)
