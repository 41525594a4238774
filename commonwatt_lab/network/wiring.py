"""A process's state machines, with all that stands between them and their broker."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from commonwatt.protocol.node import Node
from commonwatt_lab.network.conditions import Conditions, Dice
from commonwatt_lab.network.link import Counters, ImperfectLink
from commonwatt_lab.network.slowness import Slow
from commonwatt_lab.scenarios.arrangement import Kind, Unit
from customer_agent.customer import Customer
from customer_agent.fleet.feeder import Feeder, Feeding
from customer_agent.plugins.plugin import PluginError, PluginOptions
from customer_agent.preferences import DayPreferences
from customer_agent.profile import opened
from customer_agent.stopwatch import Stopwatch


@dataclass(frozen=True)
class Participant:
    """All that one process is told."""

    unit: Unit
    links: Mapping[str, Conditions]  # of those members that have conditions
    seed: int
    timed: bool = True  # whether the terms may ask for timing
    periods: int = 1
    period_minutes: float | None = None  # None if the customers suit periods of any length
    inputs_log: Path | None = None  # where their Python lists the files that it reads

    def member(self, index: int, stack: ExitStack, on_failure: Callable[[str], None]) -> Customer:
        """Its Python runs until the stack closes. If that fails, it joins only to leave."""
        unit, customers, minutes = self.unit, self.unit.customers, self.period_minutes
        if unit.kind is Kind.FEEDER:
            return Feeder(unit.name, Feeding(customers.ids, customers.schedules()), minutes)
        if self.periods > 1:
            own = customers.part(slice(index, index + 1))
            return Customer(own.ids[0], DayPreferences(own.schedules()), period_minutes=minutes)
        name = customers.ids[index]
        plugins = opened(customers.profile(index), PluginOptions(name, self.seed, self.inputs_log))
        try:
            return Customer(name, stack.enter_context(plugins), period_minutes=minutes)
        except PluginError as error:
            on_failure(str(error))
            return Customer(name, None)

    def customers_of(self, index: int) -> Sequence[str]:
        """The ids that one member answers for."""
        ids = self.unit.customers.ids
        return ids if self.unit.kind is Kind.FEEDER else ids[index : index + 1]

    def wire(self, name: str, member: Node, clock: Callable[[], float], counters: Counters) -> Node:
        return wire(
            Stopwatch(member, clock) if self.timed else member,
            self.links.get(name),
            Dice(self.seed, name),
            counters,
        )


def wire(node: Node, link: Conditions | None, dice: Dice, counters: Counters) -> Node:
    if link and link.slow_ms:
        node = Slow(node, link, dice)
    if link and link.touch_messages:
        node = ImperfectLink(node, link, dice, counters)
    return node
