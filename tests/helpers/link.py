"""The simulated broker, with a hand on every message and a record of every notice."""

from collections import defaultdict

from commonwatt.economics.rules import Dynamics
from commonwatt.protocol.node import Post
from commonwatt_lab.runtime.simulation.broker import SimulatedBroker
from customer_agent.customer import CustomerNode, Feeder
from customer_agent.devices.equipment import Equipment
from customer_agent.fleet.fleet import Fleet
from customer_agent.fleet.schedules import Schedules
from customer_agent.preferences import FeederPreferences, Preferences
from customer_agent.valuations.valuation import parse_valuation
from utility_node.events import Concluded
from utility_node.market import Market

# The dynamics that are meant to settle every market.
GENERAL = Dynamics.BEST_RESPONSE, Dynamics.GRADIENT, Dynamics.PROBE


def feeder_of(name, ids, text):
    """All its customers have the same valuation."""
    valuation = parse_valuation(text)
    schedules = Schedules(Fleet.of([valuation] * len(ids)), Equipment.none(1))
    return Feeder(name, FeederPreferences(ids, schedules, lambda _: Preferences(valuation)))


class Link(SimulatedBroker):
    """`copies(topic, receiver)` says how many times a message is delivered: 0 loses it."""

    def __init__(self, market, copies=lambda topic, receiver: 1):
        self.market, self.copies = market, copies
        self.notices, self.connections = defaultdict(list), {}
        super().__init__(lambda seat, notice: self.notices[seat].append(notice))
        self.nodes[None] = market

    def join(self, customer_id, valuation, least=0.0, most=None):
        preferences = valuation
        if isinstance(valuation, str):
            preferences = Preferences(parse_valuation(valuation, least, most), max=most)
        return self.attach(CustomerNode(customer_id, preferences))

    def attach(self, customer):
        number = len(self.connections) + 1
        seat = f"login{number}/x"
        self.connections[seat] = f"{number:08}"
        self.plug_in(seat, customer, self.connections[seat])
        return seat

    def leave(self, seat):
        self.send(seat, [Post(self.nodes.pop(seat).farewell(self.connections[seat]))])

    def run(self, until=None):
        """With no condition, for a minute: a market never stops calling the roll."""
        super().run(until or (lambda: False), 1e5 if until else 60)

    def heard(self, kind, seat=None):
        return [notice for notice in self.notices[seat] if isinstance(notice, kind)]

    def _deliver(self, topic, receiver, delivery):
        for _ in range(self.copies(topic, receiver)):
            super()._deliver(topic, receiver, delivery)


def negotiate(settings, customers, **link_options):
    """The outcome for customers given as an expression, (expression, min, max) or Preferences."""
    link = Link(Market(settings, "t", expected=len(customers), once=True), **link_options)
    for number, customer in enumerate(customers):
        link.join(f"{number:05}", *(customer if isinstance(customer, tuple) else [customer]))
    link.run(until=lambda: link.market.finished)
    (outcome,) = link.heard(Concluded)
    return outcome
