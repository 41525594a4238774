"""All that a customer's round logic knows of the customer."""

from dataclasses import dataclass
from typing import Protocol

from commonwatt.economics.cost import cost_of
from commonwatt.protocol.messages import Terms
from customer_agent.devices.loads import Loads
from customer_agent.dynamics.aggregate import FeederResponder
from customer_agent.dynamics.periods import PeriodResponder, responder_for
from customer_agent.dynamics.responder import Responder, Rule
from customer_agent.fleet.fleet import Fleet
from customer_agent.fleet.schedules import Schedules
from customer_agent.valuations.valuation import Valuation

Answering = Responder | FeederResponder | PeriodResponder  # the state of one negotiation


class Principal(Protocol):
    """Whoever a member speaks for: one customer, or a feeder's many."""

    def responder(self, terms: Terms) -> Answering:
        """Raises InputError if it cannot take part on these terms."""

    def worth(self, responder: Answering) -> float | None:
        """Of the last answer."""


@dataclass(frozen=True)
class Preferences:
    """In a market with several periods, they hold in each."""

    valuation: Valuation
    rule: Rule | None = None
    max: float | None = None  # as declared, whatever the valuation's peak

    def responder(self, terms: Terms) -> Answering:
        if terms.periods == 1:
            return Responder(self.valuation, self.rule, self.max, terms, cost_of(terms.cost))
        schedules = Schedules(Fleet.of([self.valuation] * terms.periods), Loads.none(terms.periods))
        return responder_for(schedules, terms, as_feeder=False)

    def worth(self, responder: Answering) -> float | None:
        if isinstance(responder, Responder | FeederResponder):
            return self.valuation.value(responder.q)
        return sum(map(self.valuation.value, responder.own.ravel().tolist()))


@dataclass(frozen=True)
class DayPreferences:
    """One customer's, where they vary by period or include loads."""

    schedules: Schedules

    def responder(self, terms: Terms) -> Answering:
        return responder_for(self.schedules, terms, as_feeder=False)

    def worth(self, responder: Answering) -> float | None:
        if isinstance(responder, Responder | FeederResponder):
            return None
        return float(self.schedules.values(responder.own)[0])
