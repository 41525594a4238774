"""What a chart needs of a negotiation, in memory that does not grow with its rounds."""

from typing import Any, Generic, TypeVar

from utility_node.events import RoundClosed

Point = TypeVar("Point")


class Thinned(Generic[Point]):
    """Keeps every point at first, and then every second, every fourth and so on, and the last."""

    def __init__(self, most: int) -> None:
        self._most, self._stride, self.count = most, 1, 0
        self._kept: list[Point] = []
        self._last: list[Point] = []

    def add(self, point: Point) -> None:
        """Take the next point."""
        if self.count % self._stride == 0:
            self._kept.append(point)
        if len(self._kept) > self._most:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._last, self.count = [point], self.count + 1

    @property
    def points(self) -> list[Point]:
        """Those that are kept, in order."""
        return self._kept + [each for each in self._last if each is not self._kept[-1]]


class Sample:
    """A few members' demands in one negotiation and, if traced, what its rounds waited for."""

    def __init__(self, negotiation: str) -> None:
        self.negotiation = negotiation
        self._rounds: Thinned[tuple[int, dict[str, float], float | None, float]] = Thinned(300)

    def add(self, closed: RoundClosed) -> None:
        """Take a round. Its computation is that of the report that took longest."""
        timed = ((each.round_trip_ms or 0, each.compute_ms) for each in closed.reports)
        _, compute_ms = max((each for each in timed if each[1] is not None), default=(0, None))
        self._rounds.add((closed.round, dict(closed.sample), compute_ms, closed.duration_ms))

    def content(self) -> dict[str, Any]:
        """As columns, for sample.json."""
        numbers, demands, computing, durations = zip(*self._rounds.points, strict=True)
        # A late report was partly computed in an earlier round.
        own = [c and min(c, whole) for c, whole in zip(computing, durations, strict=True)]
        rest = [None if c is None else whole - c for c, whole in zip(own, durations, strict=True)]
        return {
            "negotiation": self.negotiation,
            "round": numbers,
            "demands": [[name, [each[name] for each in demands]] for name in demands[0]],
            "compute_ms": own,
            "transit_ms": rest,
        }
