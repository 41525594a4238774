"""How a customer moves, given its gain: the marginal value less the marginal charge."""

import math
import sys
from collections.abc import Callable

from commonwatt.limits import SMALLEST_DEMAND

Gain = Callable[[float], float]  # never rises with q
_FULL_PRECISION = 4 * sys.float_info.epsilon


def best_demand(
    gain: Gain, start: float, least: float, most: float, pull: float | None = None
) -> float:
    """The least demand past which nothing more is gained, searched outwards from `start`.

    `pull` is the gain at the start, if that is known.
    """
    near, near_gain, factor = start, gain(start) if pull is None else pull, 1.1
    rising = near_gain > 0
    while near != (most if rising else least):
        if rising:
            far = min(max(near * factor, SMALLEST_DEMAND), most)
        else:
            far = max(near / factor if near > SMALLEST_DEMAND else 0.0, least)
        if ((far_gain := gain(far)) > 0) != rising:
            ends = (near, near_gain, far, far_gain) if rising else (far, far_gain, near, near_gain)
            return _crossing(gain, *ends)
        near, near_gain, factor = far, far_gain, min(factor * factor, 1e10)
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


def _crossing(gain: Gain, low: float, low_gain: float, high: float, high_gain: float) -> float:
    """Requires low_gain > 0 ≥ high_gain.

    scipy's root finders would evaluate both ends again, and cost each process its import.
    """
    if low == 0:
        return 0.0
    root, root_gain = (low, low_gain) if low_gain < -high_gain else (high, high_gain)
    other, other_gain = (high, high_gain) if root == low else (low, low_gain)
    last_steps = math.inf, math.inf
    while root_gain and high - low > _FULL_PRECISION * high:
        fall = other_gain - root_gain
        step = root_gain * (root - other) / fall if fall and math.isfinite(fall) else math.inf
        if abs(step) < _FULL_PRECISION * root / 2:  # try just across, which would end the search
            step = math.copysign(_FULL_PRECISION * root / 2, root_gain)
        # Secants while they shrink quickly, as in Brent's method; otherwise halve the bracket.
        trial = root + step
        if high > 4 * low:
            trial = math.sqrt(low * high)
        elif not (low < trial < high and abs(step) < last_steps[0] / 2):
            trial = (low + high) / 2
        last_steps = last_steps[1], abs(trial - root)
        other, other_gain, root, root_gain = root, root_gain, trial, gain(trial)
        low, high = (root, high) if root_gain > 0 else (low, root)
    if root_gain:
        root = other if low <= other <= high and abs(other_gain) < abs(root_gain) else root
    high = root * (1 - 1e-12)
    if high <= low or gain(high) > 0:
        return root
    while low < (middle := (low + high) / 2) < high:  # indifferent over a stretch: its lower end
        low, high = (middle, high) if gain(middle) > 0 else (low, middle)
    return high


def comparable(gain: float) -> float:
    """A gain that is never NaN: an infinite charge outweighs an infinite marginal value."""
    return -math.inf if math.isnan(gain) else gain
