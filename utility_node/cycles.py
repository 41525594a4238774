"""Notices when the demands come round to where they were, by Brent's method."""

from dataclasses import dataclass

from commonwatt.economics.accuracy import relative_gap
from commonwatt.expressions.operations import Floats

_FIRST_MARK = 16  # a customer's own rule may try things out at first


@dataclass(frozen=True)
class Cycle:
    period: int
    largest_step: float
    lowest_g: float
    highest_g: float


class CycleFinder:
    """Compares each round with one marked round, and moves the mark ever more rarely."""

    def __init__(self) -> None:
        self._round, self._next_mark = 0, _FIRST_MARK
        self._marked: tuple[Floats, list[float]] | None = None
        self._since = Cycle(0, 0.0, 0.0, 0.0)

    def hear(self, demands: Floats, g: float, step: float, shared: list[float]) -> Cycle | None:
        """`shared` is the rest of the customers' state, which must repeat as well."""
        self._round += 1
        if self._marked is not None:
            since = self._since = Cycle(
                self._since.period + 1,
                max(self._since.largest_step, step),
                min(self._since.lowest_g, g),
                max(self._since.highest_g, g),
            )
            gap = relative_gap(demands - self._marked[0], demands, since.highest_g)
            if since.period > 1 and gap <= 1e-9 * step and step > 0 and shared == self._marked[1]:
                return since
        if self._round == self._next_mark:
            self._marked, self._since = (demands, shared), Cycle(0, 0.0, g, g)
            self._next_mark *= 2
        return None
