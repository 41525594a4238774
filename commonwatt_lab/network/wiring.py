"""A customer's state machine with all that stands between it and its broker."""

from collections.abc import Callable
from dataclasses import dataclass

from commonwatt.protocol.node import Node
from commonwatt_lab.network.conditions import Conditions, Dice
from commonwatt_lab.network.link import Counters, ImperfectLink
from commonwatt_lab.network.slowness import Slow
from customer_agent.profile import Profile
from customer_agent.stopwatch import Stopwatch


@dataclass(frozen=True)
class Participant:
    """All that one customer's process is told."""

    id: str
    profile: Profile
    conditions: Conditions
    seed: int

    def wire(self, customer: Node, clock: Callable[[], float], counters: Counters) -> Node:
        node: Node = Stopwatch(customer, clock)
        dice = Dice(self.seed, self.id)
        if self.conditions.slow_ms:
            node = Slow(node, self.conditions, dice)
        if self.conditions.touch_messages:
            node = ImperfectLink(node, self.conditions, dice, counters)
        return node
