"""A valuation given as the user's own Python function."""

from functools import lru_cache
from itertools import pairwise

import numpy as np

from customer_agent.plugins.plugin import Plugin, PluginError
from customer_agent.valuations.differences import Function, slope_by_differences
from customer_agent.valuations.valuation import Valuation, check_limits

_OFFSETS = np.geomspace(1e-6, 1e12, 18 * 8 + 1).tolist()
_ROUNDING = 1e-9


def function_valuation(plugin: Plugin, least: float = 0.0, most: float | None = None) -> Valuation:
    """Raises PluginError, now or in any later call, if the function misbehaves."""
    most = check_limits(least, most)
    value = lru_cache(4096)(plugin.value)
    points = _rising_stretch(value, least, most)
    chords = [(value(b) - value(a)) / (b - a) for a, b in pairwise(points)]
    # Rounding inside the function is at the scale of its larger values, even where it is small.
    sizes = [abs(value(min(1e4 * q, points[-1]))) + abs(value(q)) for q in points[1:]]
    slacks = [
        _ROUNDING * size / (b - a) for size, (a, b) in zip(sizes, pairwise(points), strict=True)
    ]
    for q, (before, after), slack in zip(points[1:], pairwise(chords), slacks, strict=False):
        if after > before + slack:
            raise PluginError(
                f"{plugin.name} is not concave: its slope rises near q = {q:.4g}. "
                "Each further unit must be worth no more than the last."
            )
        if plugin.has_derivative and not after - slack <= plugin.slope(q) <= before + slack:
            raise PluginError(
                f"{plugin.name}_derivative gives {plugin.slope(q):.6g} at q = {q:.4g}, where the "
                f"slope of {plugin.name.function} is about {after:.3g}. Correct it or remove it."
            )
    if plugin.has_derivative:
        return Valuation(value, lru_cache(4096)(plugin.slope), least, points[-1])
    return Valuation(value, slope_by_differences(value, least, points[-1]), least, points[-1])


def _rising_stretch(value: Function, least: float, most: float) -> list[float]:
    """Sample points up to just past the peak. Beyond that the function is never called."""
    inner = (least + offset for offset in _OFFSETS if offset > 1e-6 * least)
    points = [least]
    for q in [*(q for q in inner if q < most - 1e-3 * (most - least)), most]:
        if q > points[-1]:
            points.append(q)
            if value(q) <= value(points[-2]) and value(q) != value(least):
                break
    return points
