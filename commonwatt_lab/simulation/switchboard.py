"""Stands in for the broker, the processes and the clock."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from commonwatt.protocol.node import Delivery, Node, Notice, Output, Post
from commonwatt.protocol.topics import Topics

Seat = str | None  # None is the utility's
_MARKET = "simulated"


class Switchboard:
    """Messages pass through the real codec, in order and in no time. Nor does computing take any.
    Time moves only when nothing is left to do but wait."""

    def __init__(self, observe: Callable[[Seat, Notice], None]) -> None:
        self.nodes: dict[Seat, Node] = {}
        self.now = 0.0
        self._observe = observe
        self._topics: dict[Seat, Topics] = {None: Topics(_MARKET)}
        self._utility = Topics(_MARKET)
        self._any_customer = Topics(_MARKET, "any/any")
        self._queue: deque[tuple[Seat, Delivery]] = deque()
        self._alarms: list[tuple[float, int, Callable[[], None]]] = []
        self._alarm_of: dict[Seat, float] = {}  # entries in the heap that differ are void
        self._order = itertools.count()

    def plug_in(self, seat: Seat, node: Node, connection: str) -> None:
        self.nodes[seat], self._topics[seat] = node, Topics(_MARKET, seat)
        self.send(seat, node.connected(connection, self.now))

    def send(self, sender: Seat, outputs: Sequence[Output]) -> None:
        """Carry out what a node has put out, and note when it next wants to wake."""
        for output in outputs:
            if isinstance(output, Post):
                self._route(sender, output)
            else:
                self._observe(sender, output)
        self._set_alarm(sender)

    def run(self, until: Callable[[], object] = lambda: False, seconds: float = math.inf) -> None:
        """Until the condition holds, or nothing is left to happen in so many seconds."""
        end = self.now + seconds
        for seat in self.nodes:
            self._set_alarm(seat)
        while not until():
            if self._queue:
                self._hand_over(*self._queue.popleft())
            elif self._alarms and self._alarms[0][0] <= end:
                due, _, action = heapq.heappop(self._alarms)
                self.now = max(self.now, due)
                action()
            else:
                return

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        self._at(self.now + seconds, action)

    def _at(self, due: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._alarms, (due, next(self._order), action))

    def _hand_over(self, seat: Seat, delivery: Delivery) -> None:
        if node := self._running(seat):
            self.send(seat, node.received(delivery, self.now))

    def _deliver(self, topic: str, receiver: Seat, delivery: Delivery) -> None:
        self._queue.append((receiver, delivery))

    def _route(self, sender: Seat, post: Post) -> None:
        topic, payload = self._topics[sender].encode(post)
        reader = self._any_customer if sender is None else self._utility
        delivery = reader.decode(topic, payload)
        if delivery is None:
            return
        if sender is not None or post.seat is not None:
            self._deliver(topic, post.seat, delivery)
            return
        for seat in self.nodes:
            if seat is not None:
                self._deliver(topic, seat, delivery)

    def _running(self, seat: Seat) -> Node | None:
        node = self.nodes.get(seat)
        return None if node is None or node.finished else node

    def _set_alarm(self, seat: Seat) -> None:
        """An alarm that is too early is kept, so that the heap does not grow with every round."""
        node = self.nodes.get(seat)
        if node and (due := node.wake_at) < self._alarm_of.get(seat, math.inf):
            self._alarm_of[seat] = due
            self._at(due, partial(self._ring, due, seat))

    def _ring(self, due: float, seat: Seat) -> None:
        if self._alarm_of.get(seat) != due:
            return
        del self._alarm_of[seat]
        if (node := self._running(seat)) is None:
            return
        if node.wake_at > self.now:
            self._set_alarm(seat)
            return
        self.send(seat, node.wake(self.now))
