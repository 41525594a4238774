"""All that a customer's round logic knows of the customer."""

from dataclasses import dataclass
from typing import Protocol

from commonwatt.protocol.messages import Signal, Terms
from customer_agent.responder import Responder, Rule
from customer_agent.valuations.valuation import Valuation


class Answering(Protocol):
    """The state of one negotiation."""

    round: int
    q: float

    def answer(self, signal: Signal) -> None: ...


class Principal(Protocol):
    """Whoever a member speaks for: one customer, or a feeder's many."""

    def responder(self, terms: Terms) -> Answering: ...

    def worth(self, q: float) -> float | None: ...


@dataclass(frozen=True)
class Preferences:
    valuation: Valuation
    rule: Rule | None = None
    max: float | None = None  # as declared, whatever the valuation's peak

    def responder(self, terms: Terms) -> Answering:
        return Responder(self.valuation, self.rule, self.max, terms)

    def worth(self, q: float) -> float | None:
        return self.valuation.value(q)
