"""A customer's answers during one negotiation."""

import math

from commonwatt.economics.cost import Cost
from commonwatt.economics.premiums import KinkPremiums
from commonwatt.economics.quote import Quote
from commonwatt.economics.rules import Dynamics
from commonwatt.protocol.messages import Signal, SignalKind, Terms
from customer_agent.choice import Gain, best_demand, gradient_step
from customer_agent.valuation import Valuation


class Responder:
    """Every negotiation starts from the minimum load, so its result owes nothing to the past."""

    def __init__(self, valuation: Valuation, terms: Terms) -> None:
        self._valuation = valuation
        self._terms = terms
        self._cost = Cost(terms.cost)
        self._premiums = KinkPremiums(self._cost, terms.game)
        self._previous = self.q = valuation.least

    def answer(self, signal: Signal) -> float:
        """Call once for each round, in order."""
        self._previous, self.q = self.q, self._next_demand(signal)
        return self.q

    def _next_demand(self, signal: Signal) -> float:
        match signal.kind:
            case SignalKind.TOTAL:
                return self.q if signal.round == 1 else self._answer_total(signal.value)
            case SignalKind.TRIAL:
                return self._answer_quote(self._cost.quote(signal.value))
            case SignalKind.MARGINAL_COST:
                quote = self._cost.quote_on_kink(signal.value)
                return self._answer_quote(quote) if quote else self.q
            case SignalKind.MIX:
                smaller, larger = sorted((self._previous, self.q))
                return min(smaller + signal.value * (larger - smaller), larger)

    def _answer_quote(self, quote: Quote) -> float:
        gain = self._gain_at(quote)
        return best_demand(gain, self.q, self._valuation.least, self._valuation.most)

    def _gain_at(self, quote: Quote) -> Gain:
        return lambda q: self._gain(q, quote, q / quote.g if quote.g else 1.0)

    def _answer_total(self, g: float) -> float:
        self._premiums.hear(g)
        start, count = self.q, self._terms.customers
        # Each customer expects the total to move `crowd` times as far as it does. The inverses
        # add up to 1 over the market, so simultaneous moves cannot overshoot (Jensen).
        crowd = 2 / (1 / count + start / g) if g else count

        def gain(q: float) -> float:
            expected = self._premiums.quote(max(g + crowd * (q - start), 0.0))
            alone = g + (q - start)
            return self._gain(q, expected, q / alone if alone > 0 else 0.0)

        if gain(start) == 0:
            return start
        move = gradient_step if self._terms.dynamics is Dynamics.GRADIENT else best_demand
        return move(gain, start, self._valuation.least, self._valuation.most)

    def _gain(self, q: float, quote: Quote, share: float) -> float:
        gain = self._valuation.slope(q) - quote.charge(self._terms.game, share)
        return -math.inf if math.isnan(gain) else gain
