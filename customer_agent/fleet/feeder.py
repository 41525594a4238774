"""A feeder aggregator: one member of the market, which answers for many customers with a sum."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from commonwatt.economics.cost import Cost, cost_of
from commonwatt.economics.premiums import KinkPremiums
from commonwatt.economics.quote import Quote
from commonwatt.expressions.operations import Floats
from commonwatt.limits import LARGEST_DEMAND
from commonwatt.protocol.messages import Itemise, Items, Signal, SignalKind, Terms
from commonwatt.protocol.node import Delivery, Output, Post
from customer_agent.choice import best_demand
from customer_agent.customer import Customer
from customer_agent.fleet.fleet import Fleet

_PAGE_BYTES, _BYTES_PER_DEMAND = 15_000, 25


@dataclass(frozen=True)
class Feeding:
    """A feeder's customers. It takes the place of one customer's preferences."""

    ids: Sequence[str]
    fleet: Fleet

    def responder(self, terms: Terms) -> "FeederResponder":
        return FeederResponder(self.fleet, terms)

    def worth(self, q: float) -> None:
        """A sum does not tell what it is worth."""

    @cached_property
    def page_starts(self) -> list[int]:
        """With the end of the last page."""
        starts, room = [0], _PAGE_BYTES
        for index, name in enumerate(self.ids):
            plain = name.isascii() and name.replace("-", "").isalnum()
            size = _BYTES_PER_DEMAND + (len(name) + 3 if plain else len(json.dumps(name)) + 1)
            if (room := room - size) < 0:
                starts.append(index)
                room = _PAGE_BYTES - size
        return [*starts, len(self.ids)]


class FeederResponder:
    """Trials get just the answers that its customers would give. To a total, whatever the dynamic,
    it gives one damped best response for them all: with only sums to see, the utility could not
    tell if they were still trading places among themselves."""

    def __init__(self, fleet: Fleet, terms: Terms) -> None:
        self._fleet, self._terms = fleet, terms
        self._cost: Cost = cost_of(terms.cost)
        self._premiums = KinkPremiums(self._cost, terms.game)
        self.round = 0
        self.demands = self._previous = fleet.least
        self.q = _total(self.demands)

    def answer(self, signal: Signal) -> None:
        self.round = signal.round
        self._previous, self.demands = self.demands, self._next_demands(signal)
        self.q = _total(self.demands)

    def _next_demands(self, signal: Signal) -> Floats:
        match signal.kind:
            case SignalKind.TOTAL:
                return self.demands if signal.round == 1 else self._answer_total(signal.value)
            case SignalKind.TRIAL:
                return self._at(self._cost.quote(signal.value))
            case SignalKind.MARGINAL_COST:
                quote = self._cost.quote_on_kink(signal.value)
                return self._at(quote) if quote else self.demands
            case SignalKind.MIX:
                return _between(self._previous, self.demands, signal.value)

    def _at(self, quote: Quote) -> Floats:
        demands = self._fleet.demands(self._terms.game, quote) if quote.g else self._fleet.most
        if demands.sum() <= LARGEST_DEMAND:
            return demands
        # No report may be larger, so those who want without bound share what is left.
        greedy = demands > LARGEST_DEMAND / len(demands)
        share = (LARGEST_DEMAND - demands[~greedy].sum()) / greedy.sum()
        return np.minimum(demands, float(share))

    def _answer_total(self, g: float) -> Floats:
        """Finds the total to expect: the one at which its customers want what would lead there."""
        self._premiums.hear(g)
        weight = self._fleet.size / self._terms.customers
        crowd = 2 / (weight + min(self.q / g, 1)) if g else 1 / weight

        def leading_to(expected: float) -> float:
            return self.q + (expected - g) / crowd

        def wanted_at(expected: float) -> Floats:
            return self._at(self._premiums.quote(expected))

        def shortfall(expected: float) -> float:
            return _total(wanted_at(expected)) - leading_to(expected)

        expected = best_demand(shortfall, g, 0.0, crowd * LARGEST_DEMAND)
        fewer, more = wanted_at(expected * (1 + 1e-14)), wanted_at(expected * (1 - 1e-14))
        span = _total(more) - _total(fewer)  # wide only where linear valuations make the sum jump
        return _between(fewer, more, (leading_to(expected) - _total(fewer)) / span if span else 0)


def _total(demands: Floats) -> float:
    return min(float(demands.sum()), LARGEST_DEMAND)


def _between(one: Floats, other: Floats, weight: float) -> Floats:
    smaller, larger = np.minimum(one, other), np.maximum(one, other)
    mixed: Floats = smaller + min(max(weight, 0), 1) * (larger - smaller)
    return np.minimum(mixed, larger)


class Feeder(Customer):
    def __init__(self, feeder_id: str, feeding: Feeding) -> None:
        super().__init__(feeder_id, feeding, speaks_for=len(feeding.ids))
        self._feeding = feeding

    def received(self, delivery: Delivery, now: float) -> list[Output]:
        if not isinstance(request := delivery.message, Itemise):
            return super().received(delivery, now)
        responder = self._responders.get(request.negotiation)
        if not isinstance(responder, FeederResponder):
            return []
        starts = self._feeding.page_starts
        pages: list[Output] = []
        for page in (each for each in request.pages if each < len(starts) - 1):
            span = slice(starts[page], starts[page + 1])
            ids, demands = list(self._feeding.ids[span]), responder.demands[span].tolist()
            token, count = request.negotiation, len(starts) - 1
            pages.append(Post(Items(negotiation=token, page=page, pages=count, ids=ids, q=demands)))
        return pages
