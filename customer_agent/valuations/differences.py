"""The slope of a function that gives only values.

A plain finite difference is noisy, and demands that follow it never come to rest. This one joins
the chords over a fixed lattice, which makes it continuous and the same at every call.
"""

import math
from collections.abc import Callable

import numpy as np

Function = Callable[[float], float]
_SPACING = 1e-6  # of the lattice, relative to q
_SAMPLES = 1000 + np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37])  # uneven, unlike floats


def slope_by_differences(value: Function, least: float, most: float, step: float) -> Function:
    """`step` is the width of the first cell."""
    if most == least:
        return lambda _: 0.0
    unit = step / _SPACING
    cells = math.ceil(math.log1p((most - least) / unit) / _SPACING)
    pitch = math.log1p((most - least) / unit) / cells

    def node(index: int) -> float:
        return min(least + unit * math.expm1(index * pitch), most)

    def chord(index: int) -> float:
        index = min(max(index, 0), cells - 1)
        left, right = node(index), node(index + 1)
        # The digits beyond these are rounding error, which would break ties between customers.
        return float(f"{(value(right) - value(left)) / (right - left):.8e}")

    def slope(q: float) -> float:
        position = math.log1p((q - least) / unit) / pitch - 0.5
        index = math.floor(position)
        before, after = chord(index), chord(index + 1)
        return before if math.isinf(before) else before + (after - before) * (position - index)

    return slope


def resolves(value: Function, least: float, most: float, step: float) -> bool:
    """Whether cells of this width are negligible, in themselves or beside the function's bend."""
    if step <= _SPACING * max(least, 1) or most == least:
        return True
    step = min(step, (most - least) / 2)
    far = min(least + 3e4 * step, most)
    first, later = value(least + step) - value(least), value(far) - value(far - step)
    return first - later <= abs(first) / 2 < math.inf


def finest_step(value: Function, least: float, most: float) -> float:
    """The smallest step above `least` at which the function's own rounding error is negligible."""
    step = max(1e-15, _SPACING * least)
    while (points := least + step * _SAMPLES)[-1] < most:
        rises = np.array([value(q) for q in points.tolist()])
        rises -= rises[0]
        centred = _SAMPLES - _SAMPLES.mean()
        scatter = np.polyval(np.polyfit(centred, rises, 4), centred) - rises
        if abs(scatter).max() < 3e-10 * abs(rises[-1]):
            return step
        step *= 3
    return max(min(step, _SPACING * (most - least)), 1e-15 + 1e-9 * least)
