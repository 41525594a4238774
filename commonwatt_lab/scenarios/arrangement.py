"""Which process carries which customers."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import accumulate

from customer_agent.fleet.crowd import Crowd
from customer_agent.fleet.fleet import Fleet
from customer_agent.periods.loads import Loads
from customer_agent.periods.schedules import Schedules
from customer_agent.profile import Profile

MAX_PROCESSES = 2000
MAX_CONNECTIONS = 50_000


class Kind(StrEnum):
    CUSTOMER = "customer"
    HOST = "host"  # many customers, each with its own connection
    FEEDER = "feeder"  # many customers as one member


@dataclass(frozen=True)
class Listed:
    """Customers that are described one by one. It answers as a Crowd does."""

    ids: Sequence[str]
    profiles: Sequence[Sequence[Profile]]  # of each, one for each period or one for all
    loads: Loads

    def part(self, span: slice) -> "Listed":
        return Listed(self.ids[span], self.profiles[span], self.loads.part(span))

    def profile(self, index: int) -> Profile:
        return self.profiles[index][0]

    def schedules(self) -> Schedules:
        """Python is never held as arrays."""
        periods, valuations = self.loads.room.shape[1], []
        for own in self.profiles:
            made = {id(each): each.plain_valuation() for each in {id(p): p for p in own}.values()}
            valuations += [made[id(each)] for each in own] * (periods // len(own))
        return Schedules(Fleet.of([each for each in valuations if each]), self.loads)


class Mixed:
    """Several sets of customers, one after another."""

    def __init__(self, sets: Sequence["Customers"]) -> None:
        self._sets = sets
        self._starts = [0, *accumulate(len(each.ids) for each in sets)]
        self.ids: Sequence[str] = [name for each in sets for name in each.ids]

    def part(self, span: slice) -> "Mixed":
        spans = (slice(max(span.start - at, 0), max(span.stop - at, 0)) for at in self._starts)
        return Mixed([each.part(own) for each, own in zip(self._sets, spans, strict=False)])

    def profile(self, index: int) -> Profile:
        which = bisect_right(self._starts, index) - 1
        return self._sets[which].profile(index - self._starts[which])

    def schedules(self) -> Schedules:
        parts = [each.schedules() for each in self._sets if len(each.ids)]
        loads = Loads.joined([each.loads for each in parts], [each.count for each in parts])
        return Schedules(Fleet.joined([each.fleet for each in parts]), loads)


Customers = Listed | Crowd | Mixed


@dataclass(frozen=True)
class Unit:
    """One process. A single customer's is named for that customer."""

    name: str
    kind: Kind
    customers: Customers

    @property
    def members(self) -> Sequence[str]:
        """Whom the utility knows."""
        return [self.name] if self.kind is Kind.FEEDER else self.customers.ids


@dataclass(frozen=True)
class Share:
    """Customers who are carried in one way."""

    prefix: str  # of its processes' names
    customers: Customers
    hosts: int
    aggregators: int

    @property
    def processes(self) -> int:
        count = len(self.customers.ids)
        return min(self.hosts or self.aggregators or count, count)

    @property
    def members(self) -> int:
        return self.processes if self.aggregators else len(self.customers.ids)

    def units(self) -> Iterator[Unit]:
        ids, processes = self.customers.ids, self.processes
        kind = Kind.HOST if self.hosts else Kind.FEEDER if self.aggregators else Kind.CUSTOMER
        for index in range(processes):
            span = slice(len(ids) * index // processes, len(ids) * (index + 1) // processes)
            name = ids[index] if kind is Kind.CUSTOMER else f"{self.prefix}{kind}-{index + 1}"
            yield Unit(name, kind, self.customers.part(span))
