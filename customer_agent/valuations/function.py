"""A valuation given as the user's own Python function."""

from functools import lru_cache
from itertools import pairwise

import numpy as np

from commonwatt.limits import NEGLIGIBLE_DEMAND
from customer_agent.plugins.plugin import Plugin, PluginError
from customer_agent.valuations.differences import (
    Function,
    finest_step,
    resolves,
    slope_by_differences,
)
from customer_agent.valuations.valuation import Valuation, check_limits

CHECK_LIMIT_S = 10.0  # any slower, and its rounds would hold the others up
_OFFSETS = np.geomspace(1e-6, 1e12, 18 * 8 + 1).tolist()
_ROUNDING = 1e-9


def function_valuation(plugin: Plugin, least: float = 0.0, most: float | None = None) -> Valuation:
    """Raises PluginError, now or in any later call, if the function misbehaves."""
    most = check_limits(least, most)
    value = lru_cache(4096)(plugin.value)
    # Few formulas survive q = 0 or 1e-150, and no result depends on them.
    slope: Function = lru_cache(4096)(lambda q: plugin.slope(max(q, NEGLIGIBLE_DEMAND)))
    with plugin.budget(CHECK_LIMIT_S):
        step = finest_step(value, least, most)
        near, far = (value(min(least + count * step, most)) for count in (1, 2))
        noise = 1e-7 * abs(far - near) + 1e-15 * abs(near)
        points = _rising_stretch(value, least, most, noise)
        _check_shape(plugin, value, slope, points, noise)
        if not plugin.has_derivative:
            if not resolves(value, least, points[-1], step):
                raise PluginError(
                    f"{plugin.name} changes too little beside its size for its slope to be "
                    f"estimated. Drop any large constant, or add {plugin.name.function}_derivative."
                )
            slope = slope_by_differences(value, least, points[-1], step)
    return Valuation(value, slope, least, points[-1])


def _rising_stretch(value: Function, least: float, most: float, noise: float) -> list[float]:
    """Sample points up to just past the peak. Beyond that the function is never called."""
    inner = (least + offset for offset in _OFFSETS if offset > 1e-6 * least)
    points = [least]
    for q in [*(q for q in inner if q < most - 1e-3 * (most - least)), most]:
        if q > points[-1]:
            points.append(q)
            # Until the values have left the rounding error behind, a flat step is no peak.
            if value(q) <= value(points[-2]) and abs(value(q) - value(least)) > 100 * noise:
                break
    return points


def _check_shape(
    plugin: Plugin, value: Function, slope: Function, points: list[float], noise: float
) -> None:
    chords = [(value(b) - value(a)) / (b - a) for a, b in pairwise(points)]
    widths = [b - a for a, b in pairwise(points)]
    rows = zip(points[1:], pairwise(chords), pairwise(widths), strict=False)
    for q, (before, after), beside in rows:
        slack = (_ROUNDING * abs(value(q)) + noise) / min(beside)
        if after > before + slack:
            raise PluginError(
                f"{plugin.name} is not concave: its slope rises near q = {q:.4g}. "
                "Each further unit must be worth no more than the last."
            )
        if plugin.has_derivative and not after - slack <= slope(q) <= before + slack:
            raise PluginError(
                f"{plugin.name}_derivative gives {slope(q):.6g} at q = {q:.4g}, where the "
                f"slope of {plugin.name.function} is about {after:.3g}. Correct it or remove it."
            )
