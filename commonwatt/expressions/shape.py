"""Where a formula is undefined or bends the wrong way, judged on a dense grid."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from commonwatt.expressions.expression import Expression
from commonwatt.series import Floats

_OFFSETS = np.geomspace(1e-9, 1e18, 27 * 50 + 1)
_SLACK = 1e-9


@lru_cache(16)
def grid(low: float, high: float) -> Floats:
    """Fifty points per decade above `low`, and 200 evenly spaced."""
    points = np.concatenate([low + _OFFSETS, np.linspace(low, high, 200)])
    return np.unique(points[points <= high])


@dataclass(frozen=True)
class Survey:
    """A formula's values and slopes at the points `x`."""

    expression: Expression
    x: Floats
    values: Floats
    slopes: Floats

    @classmethod
    def of(cls, expression: Expression, low: float, high: float) -> "Survey":
        """Sample a formula over a range, and on both sides of its kinks."""
        x = grid(low, high)
        if corners := expression.corners(x):
            # A slight kink shows only when it is seen from close by on both sides.
            beside = np.outer(corners, [1 - 1e-8, 1 + 1e-8]).ravel()
            x = np.union1d(x, beside.clip(low, high))
        slopes = expression.slope.over(x)
        if high > low:  # what lies right of the range must not count
            slopes[-1] = expression.slope(high - (high - x[-2]) * 1e-6)
        return cls(expression, x, expression.value.over(x), slopes)

    def up_to(self, count: int) -> "Survey":
        """The first so many points."""
        return Survey(self.expression, self.x[:count], self.values[:count], self.slopes[:count])

    def first_undefined(self) -> int | None:
        """The first point where the formula cannot be computed.

        Only the two ends may have an infinite slope, and only the lower a value of −∞.
        """
        broken = ~np.isfinite(self.values) | ~np.isfinite(self.slopes)
        broken[-1] = not np.isfinite(self.values[-1]) or np.isnan(self.slopes[-1])
        if len(self.x) > 1:
            broken[0] = not self.values[0] < np.inf or np.isnan(self.slopes[0])
        return first(broken)

    def first_wrong_bend(self, *, concave: bool) -> int | None:
        """The first cell whose end slopes and chord are out of order, beyond rounding."""
        sign = 1 if concave else -1
        with np.errstate(all="ignore"):
            widths = np.diff(self.x)
            left, right = sign * self.slopes[:-1], sign * self.slopes[1:]
            chords = sign * np.diff(self.values) / widths
            turn = right - left - _SLACK * abs(left)
            step = np.maximum(chords - left, right - chords) - 1e-6 * abs(chords)
            # Only suspects are worth the cost of estimating their rounding error.
            cells = np.flatnonzero((turn > 0) | (step > 0))
            if not cells.size:
                return None
            ends = np.concatenate([cells, cells + 1])
            slope_noise = _per_cell(self.expression.slope.noise(self.x[ends]))
            value_noise = self.expression.value.noise(self.x[ends]) + 1e-15 * abs(self.values[ends])
            step_noise = slope_noise + _per_cell(value_noise) / widths[cells]
            found = first((turn[cells] > slope_noise) | (step[cells] > step_noise))
        return None if found is None else int(cells[found])

    def place(self, index: int) -> str:
        """A point, for a message."""
        x = self.x[index]
        return f"{self.expression.variable} = {0 if x < 1e-8 else x:.4g}"


def first(flags: np.typing.NDArray[np.bool_]) -> int | None:
    """The index of the first flag that is set, if any is."""
    return int(flags.argmax()) if flags.any() else None


def _per_cell(noise: Floats) -> Floats:
    left, right = np.split(noise, 2)
    return left + right + 1e-300  # below that, floats lose their precision
