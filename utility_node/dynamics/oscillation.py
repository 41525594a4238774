"""Finds a customer whose answers keep the others from coming to rest.

Everyone moves when one does, so movement alone proves nothing. But a sound customer that hears the
same total again and again moves one way only.
"""

import math
from dataclasses import dataclass

import numpy as np

from commonwatt.series import Floats, demand_scales, relative_gap

_FIRST_MARK = 16  # a customer's own rule may try things out at first


@dataclass(frozen=True)
class Cycle:
    """Demands that come back to where they were, every `period` rounds."""

    period: int
    largest_step: float
    lowest_g: float
    highest_g: float


class CycleFinder:
    """Finds a cycle by Brent's method: compares each round with a marked one, marked ever more
    rarely."""

    def __init__(self) -> None:
        self._round, self._next_mark = 0, _FIRST_MARK
        self._marked: tuple[Floats, list[float]] | None = None
        self._since = Cycle(0, 0.0, 0.0, 0.0)

    def hear(self, demands: Floats, g: float, step: float, shared: list[float]) -> Cycle | None:
        """Take a round, and give the cycle that it closes, if any. `shared` is the rest of the
        customers' state, which must repeat as well."""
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


_WINDOW = 150
_TURNS = 4
WAVES_HELD = 4  # in which a demand turns well over _TURNS times
_SHORTEST_HOLD, _LONGEST_HOLD = 16, 300
_DRIFTING_WINDOWS, _DRIFTERS_SHARE = 4, 0.75
OSCILLATING = "its answers kept changing while the total was held still"
DRIFTING = "its demand kept moving, and nobody else's did"


class Movement:
    """How far each demand has moved, and how often it has turned, by steps above `least_step`."""

    def __init__(self, count: int, least_step: float) -> None:
        self._least_step = least_step
        self.rounds = 0
        self.distance, self.turns, self._heading = np.zeros((3, count))

    def add(self, steps: Floats, demands: Floats, g: float) -> None:
        """Take a round's steps."""
        self.rounds += 1
        self.distance += abs(steps)
        notable = abs(steps) > self._least_step * demand_scales(demands, g)
        self.turns += notable & (self._heading * steps < 0)
        self._heading = np.where(notable, np.sign(steps), self._heading)

    @property
    def mover(self) -> int | None:
        """Whoever has moved far more than all the others together, if anyone has."""
        alone = self.distance.max() > _DRIFTERS_SHARE * self.distance.sum() > 0
        return int(self.distance.argmax()) if alone and len(self.distance) > 1 else None


class OscillationMonitor:
    """Watches the customers' steps, and names the `culprits` who never come to rest.

    `holding` asks for the total to be held still. A sound customer in a near tie can drift
    for long and still arrive, so drift is blamed only as the `rounds_allowed` run out.
    """

    def __init__(self, count: int, least_step: float, rounds_allowed: float) -> None:
        self._count, self._least_step, self._rounds_left = count, least_step, rounds_allowed
        self._window = self._last_window = Movement(count, least_step)
        self._last_distance = math.inf
        self._hold_for = self._drifting = self._holds = self._windows_since_hold = 0
        self.culprits: dict[int, str] = {}
        self.mover: int | None = None  # who moved alone, while the total was last held

    @property
    def holding(self) -> bool:
        """Whether the next round should repeat the same total."""
        return self._hold_for > 0

    def hear(self, steps: Floats, demands: Floats, g: float) -> None:
        """Take a round's steps."""
        self._rounds_left -= 1
        self._window.add(steps, demands, g)
        if self._window.rounds < (self._hold_for or _WINDOW):
            return
        window, self._window = self._window, Movement(self._count, self._least_step)
        if self.holding:
            self._hold_for, self._last_distance = 0, math.inf
            turning = np.flatnonzero(window.turns >= _TURNS).tolist()
            self.culprits, self.mover = dict.fromkeys(turning, OSCILLATING), window.mover
        else:
            self._judge(window)

    @property
    def period(self) -> float:
        """That of the waves in the demand that has lately moved most. 0 if it has none."""
        window = max(self._window, self._last_window, key=lambda each: each.rounds)
        turns = float(window.turns[window.distance.argmax()])
        return 2 * window.rounds / turns if turns > 1 else 0.0

    def hold(self, rounds: float) -> None:
        """Hold the total still for about so many rounds."""
        self._hold_for = min(max(math.ceil(rounds), _SHORTEST_HOLD), _LONGEST_HOLD)
        self._window = Movement(self._count, self._least_step)
        self._holds, self._windows_since_hold = self._holds + 1, 0

    def _judge(self, window: Movement) -> None:
        distance, before = float(window.distance.sum()), self._last_distance
        self._last_distance, self._last_window = distance, window
        self._windows_since_hold += 1
        alone = window.mover is not None
        self._drifting = self._drifting + 1 if alone and distance >= 0.999 * before else 0
        due = self._windows_since_hold >= 2**self._holds  # ever more rarely, if nobody is found
        if self._rounds_left <= _WINDOW + 1 and self._drifting >= _DRIFTING_WINDOWS:
            self.culprits = {int(window.distance.argmax()): DRIFTING}
        elif due and distance >= 0.9 * before and (turns := window.turns.max()) >= _TURNS:
            self.hold(WAVES_HELD * 2 * _WINDOW / turns)
