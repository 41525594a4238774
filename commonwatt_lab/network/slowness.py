"""Makes a customer take its time over an answer."""

from collections import deque
from collections.abc import Sequence

from msgspec.structs import replace

from commonwatt.protocol.messages import AnyReport, PeriodReport, Report
from commonwatt.protocol.node import Delivery, Layer, Node, Output, Post
from commonwatt_lab.network.conditions import Conditions, Dice


class Slow(Layer):
    """It works on one answer at a time, and the wait counts as its own computation."""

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
