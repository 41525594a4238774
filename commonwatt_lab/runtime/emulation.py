"""Emulated links and slow answers. They wrap a customer, and so act alike in a simulation."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import MutableSequence, Sequence
from enum import IntEnum
from typing import Generic, TypeVar

from msgspec.structs import replace

from commonwatt.protocol.messages import AnyReport, Message, PeriodReport, Report
from commonwatt.protocol.node import Delivery, Layer, Node, Output, Post
from commonwatt_lab.scenarios.network import Conditions, Dice

Item = TypeVar("Item", Delivery, Post)


class Count(IntEnum):
    """Places in a link's counters, which cover both directions."""

    SENT = 0
    LOST = 1
    DUPLICATED = 2
    REORDERED = 3


Counters = MutableSequence[int]


class _Lane(Generic[Item]):
    """One direction. As on TCP, a delayed message holds up those behind it, unless reordered."""

    def __init__(self, conditions: Conditions, dice: Dice, counters: Counters) -> None:
        self._conditions, self._dice, self._counters = conditions, dice, counters
        self._under_way: list[tuple[float, int, Item]] = []
        self._order = itertools.count()
        self._clear_at = 0.0
        self._negotiation, self._negotiations, self._late = "", 0, 0
        self._attempts: dict[str, tuple[tuple[int, int], int]] = {}

    @property
    def due(self) -> float:
        return self._under_way[0][0] if self._under_way else math.inf

    def enter(self, item: Item, now: float) -> None:
        fate = self._conditions.fate(self._dice.roll(*self._occasion(item.message)))
        self._counters[Count.SENT] += 1
        self._counters[Count.LOST] += not fate.delays_s
        self._counters[Count.DUPLICATED] += len(fate.delays_s) > 1
        self._counters[Count.REORDERED] += fate.held_s > 0
        for delay_s in fate.delays_s:
            due = max(now + delay_s, self._clear_at) + fate.held_s
            if not fate.held_s:
                self._clear_at = due
            heapq.heappush(self._under_way, (due, next(self._order), item))

    def arrivals(self, now: float) -> list[Item]:
        arrived = []
        while self.due <= now:
            arrived.append(heapq.heappop(self._under_way)[2])
        return arrived

    def _occasion(self, message: Message) -> tuple[object, ...]:
        """Names a message as every run would: tokens are random, so they are counted instead."""
        place = 0, 0
        if negotiation := getattr(message, "negotiation", None):
            self._negotiations += negotiation != self._negotiation
            self._negotiation = negotiation
            place = self._negotiations, getattr(message, "round", 0)
        last_place, attempt = self._attempts.get(message.name, (None, 0))
        if last_place and place < last_place:  # a late repeat must not share the first one's fate
            self._late += 1
            return message.name, (place, -self._late)
        self._attempts[message.name] = place, attempt + 1 if place == last_place else 0
        return message.name, self._attempts[message.name]


class ImperfectLink(Layer):
    """Delays, loses, doubles and reorders a customer's messages."""

    def __init__(self, inner: Node, conditions: Conditions, dice: Dice, counters: Counters) -> None:
        super().__init__(inner)
        self._down: _Lane[Delivery] = _Lane(conditions, dice, counters)
        self._up: _Lane[Post] = _Lane(conditions, dice, counters)

    @property
    def wake_at(self) -> float:
        return min(self._down.due, self._up.due, self._inner.wake_at)

    def connected(self, connection: str, now: float) -> Sequence[Output]:
        return self._move(self._inner.connected(connection, now), now)

    def received(self, delivery: Delivery, now: float) -> Sequence[Output]:
        self._down.enter(delivery, now)
        return self._move((), now)

    def wake(self, now: float) -> Sequence[Output]:
        return self._move(self._inner.wake(now) if self._inner.wake_at <= now else (), now)

    def _move(self, made: Sequence[Output], now: float) -> list[Output]:
        outputs, notices = list(made), []
        for delivery in self._down.arrivals(now):
            outputs += self._inner.received(delivery, now)
        for output in outputs:
            if isinstance(output, Post):
                self._up.enter(output, now)
            else:
                notices.append(output)
        return [*notices, *self._up.arrivals(now)]


class SlowAnswers(Layer):
    """Holds a customer's reports back.

    It works on one answer at a time, and the wait counts as its own computation.
    """

    def __init__(self, inner: Node, conditions: Conditions, dice: Dice) -> None:
        super().__init__(inner)
        self._conditions, self._dice = conditions, dice
        self._held: deque[tuple[float, AnyReport]] = deque()
        self._last: AnyReport | None = None
        self._free_at = 0.0

    @property
    def wake_at(self) -> float:
        return min(self._held[0][0], self._inner.wake_at) if self._held else self._inner.wake_at

    def received(self, delivery: Delivery, now: float) -> Sequence[Output]:
        match outputs := self._inner.received(delivery, now):
            case [Post(message=Report() | PeriodReport() as report)]:
                self._hold(report, now)
                return self._ready(now)
        return outputs

    def wake(self, now: float) -> Sequence[Output]:
        return [*self._ready(now), *(self._inner.wake(now) if self._inner.wake_at <= now else ())]

    def _hold(self, report: AnyReport, now: float) -> None:
        if self._last is None or self._last.occasion != report.occasion:
            self._free_at = max(self._free_at, now)
            if self._dice.roll("slow", report.round)[0] < self._conditions.slow_chance:
                self._free_at += self._conditions.slow_ms / 1000
            if report.compute_ms is not None:
                took_ms = round(report.compute_ms + 1000 * (self._free_at - now), 4)
                report = replace(report, compute_ms=took_ms)
            self._last = report
        self._held.append((self._free_at, self._last))

    def _ready(self, now: float) -> list[Output]:
        ready: list[Output] = []
        while self._held and self._held[0][0] <= now:
            ready.append(Post(self._held.popleft()[1]))
        return ready
