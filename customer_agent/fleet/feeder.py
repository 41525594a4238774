"""A feeder aggregator: one member of the market, which answers for many customers with a sum."""

import json
from functools import cached_property

from commonwatt.protocol.messages import Itemise, Items
from commonwatt.protocol.node import Delivery, Output, Post
from customer_agent.customer import CustomerNode
from customer_agent.preferences import FeederPreferences

_PAGE_BYTES, _BYTES_PER_DEMAND = 25_000, 25


class Feeder(CustomerNode):
    """A member that reports its customers' sum, and lists them once the rounds are over."""

    def __init__(
        self, feeder_id: str, customers: FeederPreferences, period_minutes: float | None = None
    ) -> None:
        super().__init__(feeder_id, customers, len(customers.ids), period_minutes)
        self._customers = customers

    def received(self, delivery: Delivery, now: float) -> list[Output]:
        if not isinstance(request := delivery.message, Itemise):
            return super().received(delivery, now)
        if (responder := self._responders.get(request.negotiation)) is None:
            return []
        starts, demands = self._page_starts, responder.demands
        pages: list[Output] = []
        for page in (each for each in request.pages if each < len(starts) - 1):
            span = slice(starts[page], starts[page + 1])
            rows = list(self._customers.ids[span]), demands[span].ravel().tolist()
            pages.append(Post(Items(request.negotiation, page, len(starts) - 1, *rows)))
        return pages

    @cached_property
    def _page_starts(self) -> list[int]:
        """With the end of the last page."""
        ids, per_row = self._customers.ids, _BYTES_PER_DEMAND * self._customers.schedules.periods
        starts, room = [0], _PAGE_BYTES
        for index, name in enumerate(ids):
            plain = name.isascii() and name.replace("-", "").isalnum()
            size = per_row + (len(name) + 3 if plain else len(json.dumps(name)) + 1)
            if (room := room - size) < 0:
                starts.append(index)
                room = _PAGE_BYTES - size
        return [*starts, len(ids)]
