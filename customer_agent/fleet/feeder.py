"""A feeder aggregator: one member of the market, which answers for many customers with a sum."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from commonwatt.economics.cost import cost_of
from commonwatt.protocol.messages import Itemise, Items, Terms
from commonwatt.protocol.node import Delivery, Output, Post
from customer_agent.customer import CustomerNode
from customer_agent.dynamics.aggregate import FeederResponder
from customer_agent.dynamics.periods import PeriodResponder, responder_for
from customer_agent.dynamics.responder import Responder
from customer_agent.fleet.schedules import Schedules
from customer_agent.preferences import Answering

_PAGE_BYTES, _BYTES_PER_DEMAND = 25_000, 25


@dataclass(frozen=True)
class Feeding:
    """A feeder's customers. It takes the place of one customer's preferences."""

    ids: Sequence[str]
    schedules: Schedules

    def responder(self, terms: Terms) -> FeederResponder | PeriodResponder:
        if terms.periods == self.schedules.periods == 1:
            return FeederResponder(self.schedules.fleet, terms, cost_of(terms.cost))
        return responder_for(self.schedules, terms, as_feeder=True)

    def worth(self, responder: Answering) -> None:
        """Its bill is a sum, so a surplus would be nobody's."""

    @cached_property
    def page_starts(self) -> list[int]:
        """With the end of the last page."""
        starts, room, per_row = [0], _PAGE_BYTES, _BYTES_PER_DEMAND * self.schedules.periods
        for index, name in enumerate(self.ids):
            plain = name.isascii() and name.replace("-", "").isalnum()
            size = per_row + (len(name) + 3 if plain else len(json.dumps(name)) + 1)
            if (room := room - size) < 0:
                starts.append(index)
                room = _PAGE_BYTES - size
        return [*starts, len(self.ids)]


class Feeder(CustomerNode):
    def __init__(
        self, feeder_id: str, feeding: Feeding, period_minutes: float | None = None
    ) -> None:
        super().__init__(feeder_id, feeding, len(feeding.ids), period_minutes)
        self._feeding = feeding

    def received(self, delivery: Delivery, now: float) -> list[Output]:
        if not isinstance(request := delivery.message, Itemise):
            return super().received(delivery, now)
        responder = self._responders.get(request.negotiation)
        if responder is None or isinstance(responder, Responder):
            return []
        starts, demands = self._feeding.page_starts, responder.demands
        pages: list[Output] = []
        for page in (each for each in request.pages if each < len(starts) - 1):
            span = slice(starts[page], starts[page + 1])
            rows = list(self._feeding.ids[span]), demands[span].ravel().tolist()
            pages.append(Post(Items(request.negotiation, page, len(starts) - 1, *rows)))
        return pages
