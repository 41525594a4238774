"""A customer's answers during one negotiation."""

import math
from collections.abc import Callable
from typing import Any

from commonwatt.economics.best_response import Gain, best_demand, gradient_step
from commonwatt.economics.cost import Cost, Quote
from commonwatt.economics.kinks import KinkPremiums
from commonwatt.economics.rules import Dynamics, Game
from commonwatt.protocol.messages import Signal, SignalKind, Terms
from customer_agent.dynamics.evolutionary import POPULATION_DYNAMICS, Mass
from customer_agent.valuations.valuation import Valuation

Rule = Callable[[dict[str, Any]], float]


class Responder:
    """Every negotiation starts afresh, so its result owes nothing to the past."""

    def __init__(
        self, valuation: Valuation, rule: Rule | None, limit: float | None, terms: Terms, cost: Cost
    ) -> None:
        self._valuation, self._rule = valuation, rule
        self._terms = terms
        self._cost = cost
        self._premiums = KinkPremiums(self._cost, terms.game)
        self._charge = self._cost.smooth_marginal if terms.game is Game.INCENTIVE else None
        self._mass = self._weigh(limit) if terms.dynamics in POPULATION_DYNAMICS else None
        self.q = self._mass.opening(terms.customers) if self._mass else self._valuation.least
        self._previous, self.round = self.q, 0

    def answer(self, signal: Signal) -> None:
        """Call once for each round, in order."""
        self.round = signal.round
        self._previous, self.q = self.q, self._next_demand(signal)

    def _weigh(self, limit: float | None) -> Mass:
        valuation = self._valuation
        least, most = valuation.least, valuation.most

        def gain(q: float) -> float:
            return _comparable(valuation.slope(q) - self._cost.price(q))

        return Mass(least, most, limit, alone=best_demand(gain, least, least, most))

    def _next_demand(self, signal: Signal) -> float:
        match signal.kind:
            case SignalKind.TOTAL:
                if signal.round == 1:
                    return self.q
                suggested = self._answer_total(signal.value)
                return self._follow_rule(signal, suggested) if self._rule else suggested
            case SignalKind.TRIAL:
                return self._answer_quote(self._cost.quote(signal.value))
            case SignalKind.MARGINAL_COST:
                quote = self._cost.quote_on_kink(signal.value)
                return self._answer_quote(quote) if quote else self.q
            case SignalKind.MIX:
                smaller, larger = sorted((self._previous, self.q))
                return min(smaller + signal.value * (larger - smaller), larger)
        return self.q

    def _answer_quote(self, quote: Quote) -> float:
        def gain(q: float) -> float:
            return self._gain(q, quote, q / quote.g if quote.g else 1.0)

        return best_demand(gain, self.q, self._valuation.least, self._valuation.most)

    def _answer_total(self, g: float) -> float:
        if self._premiums.amounts:
            self._premiums.hear(g)
        count, dynamics = self._terms.customers, self._terms.dynamics
        # Each customer expects the total to move `crowd` times as far as it does. The inverses
        # add up to 1 over the market, so simultaneous moves cannot overshoot (Jensen).
        crowd = 2 / (1 / count + self.q / g) if g else count
        gain = self._gain_expecting(g, 1 if dynamics is Dynamics.UNDAMPED else crowd)
        if self._mass and dynamics is Dynamics.LOGIT:
            return self._mass.logit_step(self._terms.logit_noise, gain, self.q)
        if self._mass:
            return self._mass.step(dynamics, gain, self.q)
        least, most = self._valuation.least, self._valuation.most
        if (pull := gain(self.q)) == 0 or (pull < 0 and self.q == least):
            return self.q
        if dynamics is Dynamics.GRADIENT:
            return gradient_step(gain, self.q, least, most)
        return best_demand(gain, self.q, least, most, pull)

    def _follow_rule(self, signal: Signal, suggested: float) -> float:
        assert self._rule is not None
        least, most = self._valuation.least, self._valuation.most
        gain = self._gain_expecting(signal.value, crowd=1)
        turn = {
            "first": signal.round == 2,
            "round": signal.round,
            "customers": self._terms.customers,
            "g": signal.value,
            "price": self._cost.price(signal.value),
            "q": self.q,
            "min": least,
            "max": most,
            "gain": gain(self.q),
            "best_response": best_demand(gain, self.q, least, most),
            "suggested": suggested,
        }
        return min(max(self._rule(turn), least), most)

    def _gain_expecting(self, g: float, crowd: float) -> Gain:
        if self._charge:  # the common case, with the least work
            slope, charge, own = self._valuation.slope, self._charge, self.q
            return lambda q: _comparable(slope(q) - charge(max(g + crowd * (q - own), 0.0)))

        def gain(q: float) -> float:
            expected = self._premiums.quote(max(g + crowd * (q - self.q), 0.0))
            alone = g + (q - self.q)
            return self._gain(q, expected, q / alone if alone > 0 else 0.0)

        return gain

    def _gain(self, q: float, quote: Quote, share: float) -> float:
        return _comparable(self._valuation.slope(q) - quote.charge(self._terms.game, share))


def _comparable(gain: float) -> float:
    """An infinite charge outweighs even an infinite marginal value."""
    return -math.inf if math.isnan(gain) else gain
