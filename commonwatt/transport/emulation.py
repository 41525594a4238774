"""Emulated links and slow answers. They wrap a customer, and so act alike in a simulation."""

import hashlib
import heapq
import itertools
import math
import struct
from collections import deque
from collections.abc import MutableSequence, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Generic, NamedTuple, TypeVar

from msgspec.structs import replace

from commonwatt.protocol.messages import AnyReport, MaskedReport, Message, PeriodReport, Report
from commonwatt.protocol.node import Delivery, Layer, Node, Output, Post
from commonwatt.settings import HOUR_MS
from commonwatt.values import Key, Number, as_chance

_as_time = Number(0, HOUR_MS)
LONGEST_TAIL = 100  # in multiples of tail_ms
_UNIFORMS = struct.Struct("<8Q")


class Dice:
    """Seeded random numbers for one link.

    Each draw depends on its occasion and on nothing that happened before. So one seed loses the
    same messages in every run, however the processes are scheduled.
    """

    def __init__(self, seed: int, owner: str) -> None:
        self._key = hashlib.blake2b(f"{seed}/{owner}".encode()).digest()

    def roll(self, *occasion: object) -> list[float]:
        """Eight independent numbers, uniform on [0, 1)."""
        digest = hashlib.blake2b(repr(occasion).encode(), key=self._key).digest()
        return [(bits >> 11) / 2**53 for bits in _UNIFORMS.unpack(digest)]


class Fate(NamedTuple):
    """What a link does to one message."""

    delays_s: list[float]  # one for each copy that arrives
    held_s: float  # while later messages overtake it


@dataclass(frozen=True)
class Conditions:
    """The conditions of one customer's link. They act on each message, in both directions."""

    delay_ms: Annotated[float, Key("The delay each way.", _as_time)] = 0.0
    jitter_ms: Annotated[float, Key("The delay varies evenly by this much.", _as_time)] = 0.0
    tail_ms: Annotated[float, Key("The median of a further, heavy-tailed delay.", _as_time)] = 0.0
    tail_shape: Annotated[float, Key("Lower makes the tail heavier.", Number(0.5, 100))] = 1.5
    loss: Annotated[float, Key("The chance that a message is lost.", as_chance)] = 0.0
    duplicate: Annotated[float, Key("The chance that a message arrives twice.", as_chance)] = 0.0
    reorder: Annotated[float, Key("The chance that a message is overtaken.", as_chance)] = 0.0
    reorder_ms: Annotated[
        float, Key("How long an overtaken message is held.", Number(0.001, HOUR_MS))
    ] = 10.0
    slow_ms: Annotated[float, Key("How long the customer takes to answer.", _as_time)] = 0.0
    slow_chance: Annotated[float, Key("The share of answers that take so long.", as_chance)] = 1.0

    @property
    def touch_messages(self) -> bool:
        """Whether the link is anything but perfect."""
        delayed = self.delay_ms or self.jitter_ms or self.tail_ms
        return bool(delayed or self.loss or self.duplicate or self.reorder)

    @property
    def shortest_round_trip_ms(self) -> float:
        """The least time from a signal to its answer."""
        always_slow_ms = self.slow_ms if self.slow_chance == 1 else 0.0
        return 2 * max(self.delay_ms - self.jitter_ms, 0.0) + always_slow_ms

    @property
    def long_round_trip_ms(self) -> float:
        """The longest round trip, but for reordering and the far part of a heavy tail."""
        slow_ms = self.slow_ms if self.slow_chance else 0.0
        return 2 * (self.delay_ms + self.jitter_ms + self.tail_ms) + slow_ms

    def chance_of_tail_beyond(self, extra_ms: float) -> float:
        """The chance that the heavy tail adds more than this to a message's delay."""
        if extra_ms >= LONGEST_TAIL * self.tail_ms:
            return 0.0
        stretch = 2 ** (1 / self.tail_shape) - 1
        return float((1 + stretch * extra_ms / self.tail_ms) ** -self.tail_shape)

    def fate(self, uniforms: list[float]) -> Fate:
        """What becomes of a message, given a roll of the dice."""
        lose, double, hold, *for_delays = uniforms
        if lose < self.loss:
            return Fate([], 0.0)
        delays_s = [self._delay_s(*for_delays[:2])]
        if double < self.duplicate:
            delays_s.append(self._delay_s(*for_delays[2:4]))
        return Fate(delays_s, self.reorder_ms / 1000 if hold < self.reorder else 0.0)

    def _delay_s(self, for_jitter: float, for_tail: float) -> float:
        delay_ms = max(self.delay_ms + self.jitter_ms * (2 * for_jitter - 1), 0.0)
        if self.tail_ms:  # Pareto of the second kind, scaled to a median of tail_ms
            power = 1 / self.tail_shape
            multiple = ((1 - for_tail) ** -power - 1) / (2**power - 1)
            delay_ms += self.tail_ms * min(multiple, LONGEST_TAIL)
        return delay_ms / 1000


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
            case [Post(message=Report() | PeriodReport() | MaskedReport() as report)]:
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


def wire(node: Node, link: Conditions | None, dice: Dice, counters: Counters) -> Node:
    """A node behind the layers that its link's conditions need."""
    if link and link.slow_ms:
        node = SlowAnswers(node, link, dice)
    if link and link.touch_messages:
        node = ImperfectLink(node, link, dice, counters)
    return node
