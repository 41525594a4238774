"""How a customer moves, given its gain: the marginal value less the marginal charge."""

import math
import sys
from collections.abc import Callable

from scipy.optimize import brentq

from commonwatt.limits import SMALLEST_DEMAND

Gain = Callable[[float], float]  # never rises with q
_FULL_PRECISION = 4 * sys.float_info.epsilon
_HUGE = 1e300


def best_demand(gain: Gain, start: float, least: float, most: float) -> float:
    """The least demand past which nothing more is gained, searched outwards from `start`."""
    rising = gain(start) > 0
    near, factor = start, 1.1
    while near != (most if rising else least):
        if rising:
            far = min(max(near * factor, SMALLEST_DEMAND), most)
        else:
            far = max(near / factor if near > SMALLEST_DEMAND else 0.0, least)
        if (gain(far) > 0) != rising:
            return _crossing(gain, min(near, far), max(near, far))
        near, factor = far, min(factor * factor, 1e10)
    return near


def gradient_step(gain: Gain, start: float, least: float, most: float, pace: float = 1) -> float:
    """Move by pace × gain / curvature, cut back for as long as that overshoots, as at a kink."""
    pull = gain(start)
    room = (most if pull > 0 else least) - start
    if pull == 0 or room == 0:
        return start
    nudge = math.copysign(min(1e-4 * start, abs(room)), room)
    curvature = (pull - gain(start + nudge)) / nudge if nudge else 0.0
    step = pace * pull / curvature if 0 < curvature < math.inf else room
    if abs(step) > abs(room):
        step = room
    while abs(step) > SMALLEST_DEMAND and start + step != start:
        target = min(max(start + step, least), most)
        remaining = gain(target)
        if remaining * math.copysign(1, pull) >= 0:
            return target
        secant = pull / (pull - remaining) if math.isfinite(pull) else 0.1
        step *= min(max(secant, 0.1), 0.9)
    return start


def _crossing(gain: Gain, low: float, high: float) -> float:
    """Requires gain(low) > 0 ≥ gain(high)."""
    if low == 0:
        return 0.0
    while high > 4 * low:  # Brent's method is slow across many orders of magnitude
        middle = math.sqrt(low * high)
        low, high = (middle, high) if gain(middle) > 0 else (low, middle)
    root = brentq(
        lambda q: min(max(gain(q), -_HUGE), _HUGE),
        low,
        high,
        xtol=1 / _HUGE,
        rtol=_FULL_PRECISION,
        maxiter=500,
        disp=False,
    )
    high = root * (1 - 1e-12)
    if high <= low or gain(high) > 0:
        return root
    while low < (middle := (low + high) / 2) < high:  # indifferent over a stretch: its lower end
        low, high = (middle, high) if gain(middle) > 0 else (low, middle)
    return high
