"""Joins the real state machines by an in-memory link, through the real codec, in virtual time."""

import math
from collections import deque

from commonwatt.economics.rules import Dynamics
from commonwatt.protocol.node import Post
from commonwatt.protocol.topics import Topics
from customer_agent.customer import Customer
from customer_agent.preferences import Preferences
from customer_agent.valuations.formula import parse_valuation
from utility_node.market import Market
from utility_node.notices import Concluded

# The dynamics that are meant to settle every market.
GENERAL = Dynamics.BEST_RESPONSE, Dynamics.GRADIENT, Dynamics.PROBE


class Link:
    """`copies(topic, receiver)` says how many times a message is delivered: 0 loses it."""

    def __init__(self, market, copies=lambda topic, receiver: 1):
        self.market, self.copies = market, copies
        self.nodes = {None: market}
        self.notices = {None: []}
        self.now = 0.0
        self._queue = deque()

    def join(self, customer_id, valuation, least=0.0, most=None):
        preferences = valuation
        if isinstance(valuation, str):
            preferences = Preferences(parse_valuation(valuation, least, most), max=most)
        return self.attach(Customer(customer_id, preferences))

    def attach(self, customer):
        seat = f"login{len(self.notices)}/x"
        self.nodes[seat], self.notices[seat] = customer, []
        self.send(seat, customer.connected("first", self.now))
        return seat

    def leave(self, seat):
        self.send(seat, [Post(self.nodes.pop(seat).farewell("first"))])

    def send(self, sender, outputs):
        for output in outputs:
            if not isinstance(output, Post):
                self.notices[sender].append(output)
                continue
            topic, payload = Topics("test", sender).encode(output)
            if sender is not None:
                receivers = [None]
            else:
                receivers = [output.seat] if output.seat else [seat for seat in self.nodes if seat]
            for receiver in receivers:
                self._queue += [(receiver, topic, payload.encode())] * self.copies(topic, receiver)

    def run(self, until=lambda: False, seconds=1e5):
        """Until the condition holds, or nothing is left to happen."""
        end = self.now + seconds
        while not until():
            if self._queue:
                seat, topic, payload = self._queue.popleft()
                if seat in self.nodes and not self.nodes[seat].finished:
                    decoded = Topics("test", seat).decode(topic, payload)
                    self.send(seat, self.nodes[seat].received(*decoded, self.now))
                continue
            due = {s: math.inf if n.finished else n.wake_at for s, n in self.nodes.items()}
            seat = min(due, key=due.get)
            if due[seat] > end:
                return
            self.now = max(self.now, due[seat])
            self.send(seat, self.nodes[seat].wake(self.now))

    def heard(self, kind, seat=None):
        return [notice for notice in self.notices[seat] if isinstance(notice, kind)]


def negotiate(settings, customers, **link_options):
    """The outcome for customers given as an expression, (expression, min, max) or Preferences."""
    link = Link(Market(settings, "t", quorum=len(customers), once=True), **link_options)
    for number, customer in enumerate(customers):
        link.join(f"{number:05}", *(customer if isinstance(customer, tuple) else [customer]))
    link.run(until=lambda: link.market.finished)
    (outcome,) = link.heard(Concluded)
    return outcome
