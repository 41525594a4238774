"""Tells the utility how long an answer took to compute, if its terms ask."""

from collections.abc import Callable, Sequence

from msgspec.structs import replace

from commonwatt.protocol.messages import AnyReport, PeriodReport, Report, Terms
from commonwatt.protocol.node import Delivery, Layer, Node, Output, Post


class Stopwatch(Layer):
    """Only a duration is sent, so no two clocks need to agree."""

    def __init__(self, inner: Node, clock: Callable[[], float]) -> None:
        super().__init__(inner)
        self._clock = clock
        self._wanted = False
        self._last: AnyReport | None = None

    def received(self, delivery: Delivery, now: float) -> Sequence[Output]:
        if isinstance(delivery.message, Terms):
            self._wanted = delivery.message.timing
        if not self._wanted:
            return self._inner.received(delivery, now)
        began = self._clock()
        outputs = self._inner.received(delivery, now)
        match outputs:
            case [Post(message=Report() | PeriodReport() as report)]:
                return [Post(self._stamped(report, 1000 * (self._clock() - began)))]
        return outputs

    def _stamped(self, report: AnyReport, took_ms: float) -> AnyReport:
        """A repeated report keeps the time that it first took."""
        if self._last is None or self._last.occasion != report.occasion:
            self._last = replace(report, compute_ms=round(took_ms, 4))
        return self._last
