"""Finds a customer whose answers keep the others from coming to rest.

Everyone moves when one does, so movement alone proves nothing. But a sound customer that hears the
same total again and again moves one way only.
"""

import math

import numpy as np

from commonwatt.economics.accuracy import demand_scales
from commonwatt.expressions.operations import Floats

_WINDOW = 150
_TURNS = 4
_SHORTEST_HOLD, _LONGEST_HOLD = 16, 300
_DRIFTING_WINDOWS, _DRIFTERS_SHARE = 4, 0.75
RESTLESS = "its answers kept changing while the total was held still"
DRIFTING = "its demand kept moving, and nobody else's did"


class Movement:
    """How far each demand has moved, and how often it has turned, by steps above `least_step`."""

    def __init__(self, count: int, least_step: float) -> None:
        self._least_step = least_step
        self.rounds = 0
        self.distance, self.turns, self._heading = np.zeros((3, count))

    def add(self, steps: Floats, demands: Floats, g: float) -> None:
        self.rounds += 1
        self.distance += abs(steps)
        notable = abs(steps) > self._least_step * demand_scales(demands, g)
        self.turns += notable & (self._heading * steps < 0)
        self._heading = np.where(notable, np.sign(steps), self._heading)


class Vigil:
    """`holding` asks for the total to be held still. A sound customer in a near tie can drift
    for long and still arrive, so drift is blamed only as the `rounds_allowed` run out."""

    def __init__(self, count: int, least_step: float, rounds_allowed: float) -> None:
        self._count, self._least_step, self._rounds_left = count, least_step, rounds_allowed
        self._window = Movement(count, least_step)
        self._last_distance = math.inf
        self._hold_for = self._drifting = self._holds = self._windows_since_hold = 0
        self.culprits: dict[int, str] = {}

    @property
    def holding(self) -> bool:
        return self._hold_for > 0

    def hear(self, steps: Floats, demands: Floats, g: float) -> None:
        self._rounds_left -= 1
        self._window.add(steps, demands, g)
        if self._window.rounds < (self._hold_for or _WINDOW):
            return
        window, self._window = self._window, Movement(self._count, self._least_step)
        if self.holding:
            self._hold_for, self._last_distance = 0, math.inf
            self.culprits = dict.fromkeys(np.flatnonzero(window.turns >= _TURNS).tolist(), RESTLESS)
        else:
            self._judge(window)

    def hold(self, period: float) -> None:
        """Long enough for a wave of this period to turn more than _TURNS times."""
        self._hold_for = min(max(math.ceil(4 * period), _SHORTEST_HOLD), _LONGEST_HOLD)
        self._window = Movement(self._count, self._least_step)
        self._holds, self._windows_since_hold = self._holds + 1, 0

    def _judge(self, window: Movement) -> None:
        distance, before = float(window.distance.sum()), self._last_distance
        self._last_distance = distance
        self._windows_since_hold += 1
        alone = self._count > 1 and window.distance.max() > _DRIFTERS_SHARE * distance > 0
        self._drifting = self._drifting + 1 if alone and distance >= 0.999 * before else 0
        due = self._windows_since_hold >= 2**self._holds  # ever more rarely, if nobody is found
        if self._rounds_left <= _WINDOW + 1 and self._drifting >= _DRIFTING_WINDOWS:
            self.culprits = {int(window.distance.argmax()): DRIFTING}
        elif due and distance >= 0.9 * before and (turns := window.turns.max()) >= _TURNS:
            self.hold(2 * _WINDOW / turns)
