"""A feeder's answers in one period of a negotiation."""

import numpy as np

from commonwatt.economics.best_response import best_demand
from commonwatt.economics.cost import Cost, Quote
from commonwatt.economics.kinks import KinkPremiums
from commonwatt.expressions.operations import Floats
from commonwatt.limits import LARGEST_DEMAND, SMALLEST_DEMAND
from commonwatt.protocol.messages import Signal, SignalKind, Terms
from customer_agent.fleet.fleet import Fleet


class FeederResponder:
    """Trials get just the answers that its customers would give. To a total, whatever the dynamic,
    it gives one damped best response for them all: with only sums to see, the utility could not
    tell if they were still trading places among themselves."""

    def __init__(self, fleet: Fleet, terms: Terms, cost: Cost) -> None:
        self._fleet, self._terms = fleet, terms
        self._cost = cost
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
                return between(self._previous, self.demands, signal.value)
        return self.demands

    def _at(self, quote: Quote) -> Floats:
        demands = self._fleet.demands(self._terms.game, quote) if quote.g else self._fleet.most
        return within_one_report(demands)

    def _answer_total(self, g: float) -> Floats:
        """Finds the total to expect: the one at which its customers want what would lead there."""
        self._premiums.hear(g)
        weight = self._fleet.size / self._terms.customers
        crowd = 2 / (weight + min(self.q / g, 1)) if g else 1 / weight

        def leading_to(expected: float) -> float:
            return self.q + (expected - g) / crowd

        def wanted_at(expected: float) -> Floats:
            return self._at(self._premiums.quote(max(expected, SMALLEST_DEMAND)))

        def shortfall(expected: float) -> float:
            return _total(wanted_at(expected)) - leading_to(expected)

        expected = best_demand(shortfall, g, 0.0, crowd * LARGEST_DEMAND)
        fewer, more = wanted_at(expected * (1 + 1e-14)), wanted_at(expected * (1 - 1e-14))
        span = _total(more) - _total(fewer)  # wide only where linear valuations make the sum jump
        return between(fewer, more, (leading_to(expected) - _total(fewer)) / span if span else 0)


def _total(demands: Floats) -> float:
    return min(float(demands.sum()), LARGEST_DEMAND)


def between(one: Floats, other: Floats, weight: float) -> Floats:
    smaller, larger = np.minimum(one, other), np.maximum(one, other)
    mixed: Floats = smaller + min(max(weight, 0), 1) * (larger - smaller)
    return np.minimum(mixed, larger)


def within_one_report(demands: Floats) -> Floats:
    if demands.sum() <= LARGEST_DEMAND:
        return demands
    # No report may be larger, so those who want without bound share what is left.
    greedy = demands > LARGEST_DEMAND / len(demands)
    share = (LARGEST_DEMAND - demands[~greedy].sum()) / greedy.sum()
    return np.minimum(demands, float(share))
