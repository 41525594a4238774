"""Brackets the root of a falling function, one evaluation per round.

scipy's root finders insist on calling the function themselves, and here a call is a round of
messages. The narrowing is Chandrupatla's method (Advances in Engineering Software 28, 1997).
"""

import math
from dataclasses import dataclass

from commonwatt.expressions.operations import Floats
from commonwatt.limits import SMALLEST_DEMAND


@dataclass(frozen=True)
class Trial:
    position: float
    g: float
    demands: Floats
    excess: float  # the sum of the demands less g


class Bracket:
    """`newest` and `opposite` have excesses of opposite signs, once there is an `opposite`."""

    def __init__(self, first: Trial) -> None:
        self.newest = first
        self.opposite: Trial | None = None
        self._dropped: Trial | None = None
        self._reach = 10.0

    def add(self, trial: Trial) -> None:
        if (trial.excess > 0) == (self.newest.excess > 0):
            self._dropped = self.newest
        else:
            self._dropped, self.opposite = self.opposite, self.newest
        self.newest = trial

    def next_position(self, least_step: float) -> float | None:
        """None if no float is left between the ends. `least_step` is a share of the width."""
        if self.opposite is None:
            return self._widen()
        near, far = self.newest.position, self.opposite.position
        low, high = sorted((near, far))
        if high > 4 * low:
            return math.sqrt(low * high)
        share = min(max(self._interpolate(self.opposite), least_step), 1 - least_step)
        inside = math.nextafter(low, high), math.nextafter(high, low)
        if inside[0] == high:
            return None
        return min(max(near + share * (far - near), inside[0]), inside[1])

    def _widen(self) -> float:
        trial = self.newest
        reach, self._reach = self._reach, min(self._reach**2, 1e16)
        ratio = 1 + trial.excess / trial.g
        if trial.excess > 0:
            return trial.position * min(max(ratio, 2), reach)
        return max(trial.position * max(min(ratio, 0.5), 1 / reach), SMALLEST_DEMAND)

    def _interpolate(self, b: Trial) -> float:
        """The share of the way to the opposite end: inverse quadratic where safe, else half."""
        a, c = self.newest, self._dropped
        if c is None:
            return 0.5
        along = (a.position - b.position) / (c.position - b.position)
        risen = (a.excess - b.excess) / (c.excess - b.excess)
        if not (risen * risen < along and (1 - risen) * (1 - risen) < 1 - along):
            return 0.5
        weight_b = a.excess / (b.excess - a.excess) * c.excess / (b.excess - c.excess)
        weight_c = a.excess / (c.excess - a.excess) * b.excess / (c.excess - b.excess)
        return weight_b + weight_c * (c.position - a.position) / (b.position - a.position)
