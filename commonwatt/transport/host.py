"""Drives many nodes from one thread, each on a connection of its own."""

import heapq
import math
import selectors
import time
from collections import deque
from collections.abc import Callable, Sequence

from commonwatt.transport.connection import BrokerUnreachableError, Connection
from commonwatt.transport.line import Line

_DIALLING_S = 0.1  # at a stretch, before those who are connected get their turn
_UPKEEP_EVERY_S = 5.0


def run_lines(lines: Sequence[Line]) -> None:
    """Return when every node has finished. Errors are those of `run_node`."""
    with selectors.DefaultSelector() as selector:
        try:
            _Host(lines, selector).run()
        finally:
            for line in lines:
                line.hang_up()


class _Host:
    def __init__(self, lines: Sequence[Line], selector: selectors.BaseSelector) -> None:
        self._lines, self._selector = lines, selector
        self._unfinished = len(lines)
        self._undialled = deque(range(len(lines)))
        self._dial_at = self._upkeep_at = 0.0
        self._descriptors: dict[int, int] = {}
        self._alarms: list[tuple[float, int]] = []
        self._alarm_of = [math.inf] * len(lines)  # entries in the heap that differ are void
        self._backlogged: set[int] = set()

    def run(self) -> None:
        while self._unfinished:
            now = time.monotonic()
            if self._undialled and now >= self._dial_at:
                self._dial(until=now + _DIALLING_S)
            if now >= self._upkeep_at:
                self._upkeep_at = now + _UPKEEP_EVERY_S
                self._backlogged.update(self._descriptors)
            due = min(self._alarms[0][0] if self._alarms else math.inf, self._upkeep_at)
            due = min(due, self._dial_at if self._undialled else math.inf)
            timeout = 0.0 if self._backlogged else max(due - time.monotonic(), 0.0)
            ready, self._backlogged = self._backlogged, set()
            ready.update(key.data for key, _ in self._selector.select(timeout))
            for index in ready:
                self._attend(index, lambda line, connection: line.take(connection.receive(0.0)))
            self._ring_alarms()

    def _dial(self, until: float) -> None:
        while self._undialled and time.monotonic() < until:
            line = self._lines[index := self._undialled.popleft()]
            try:
                self._descriptors[index] = line.dial().fileno()
            except BrokerUnreachableError as error:
                self._lose(index, error)
                for other in self._undialled:  # or each would try the same dead server in turn
                    waiting = self._lines[other]
                    waiting.address = waiting.address.starting_like(line.address)
                return
            self._selector.register(self._descriptors[index], selectors.EVENT_READ, index)
            self._backlogged.add(index)

    def _ring_alarms(self) -> None:
        now = time.monotonic()
        while self._alarms and self._alarms[0][0] <= now:
            due, index = heapq.heappop(self._alarms)
            if self._alarm_of[index] == due:
                self._alarm_of[index] = math.inf
                self._attend(index, _wake_if_due)

    def _attend(self, index: int, work: Callable[[Line, Connection], None]) -> None:
        line = self._lines[index]
        if (connection := line.connection) is None:
            return
        try:
            work(line, connection)
        except BrokerUnreachableError as error:
            self._lose(index, error)
            return
        if line.node.finished:
            self._selector.unregister(self._descriptors.pop(index))
            line.hang_up()
            self._unfinished -= 1
            return
        if connection.has_backlog:
            self._backlogged.add(index)
        if (due := line.node.wake_at) < self._alarm_of[index]:
            self._alarm_of[index] = due
            heapq.heappush(self._alarms, (due, index))

    def _lose(self, index: int, error: BrokerUnreachableError) -> None:
        if index in self._descriptors:
            self._selector.unregister(self._descriptors.pop(index))
        self._dial_at = time.monotonic() + self._lines[index].lose(error)
        self._undialled.appendleft(index)


def _wake_if_due(line: Line, _: Connection) -> None:
    if (now := time.monotonic()) >= line.node.wake_at:
        line.carry_out(line.node.wake(now))
