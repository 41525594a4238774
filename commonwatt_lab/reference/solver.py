"""Finds the equilibrium of a game, and measures how far other demands are from it."""

import functools
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from commonwatt.economics.accuracy import relative_gap
from commonwatt.economics.billing import exact_sum
from commonwatt.economics.cost import Cost
from commonwatt.economics.quote import Quote
from commonwatt.economics.rules import Game
from commonwatt.economics.supply import quote_along
from commonwatt.expressions.operations import Floats
from commonwatt.limits import NEGLIGIBLE_DEMAND, SMALLEST_DEMAND
from customer_agent.fleet.fleet import Fleet

_TIE = 4e-15  # marginal values this close differ only by rounding
_LOWEST_DECADE, _HIGHEST_DECADE = round(math.log10(SMALLEST_DEMAND)), 25


@dataclass(frozen=True)
class Equilibrium:
    """Between `fewest` and `most`, each customer is indifferent at the equilibrium's charge."""

    fleet: Fleet
    cost: Cost
    game: Game
    demands: Floats
    fewest: Floats
    most: Floats

    @property
    def g(self) -> float:
        return math.fsum(self.demands.tolist())

    def distance(self, others: Sequence[float]) -> float:
        """The largest relative error of a demand or of g. Where ties leave the demands open,
        any that the tied customers are indifferent to will do, and S is judged as well."""
        demands, g = np.array(others), math.fsum(others)
        g_error = abs(g - self.g) / max(self.g, NEGLIGIBLE_DEMAND)
        indifferent = np.count_nonzero(self.most - self.fewest > 1e-9 * self.g / len(demands))
        g_is_open = indifferent > 0 and self._charge_is_flat_up_to(g)
        if indifferent < 2 and not g_is_open:
            return max(relative_gap(demands - self.demands, self.demands, self.g), g_error)
        nearest = demands.clip(self.fewest, self.most)
        errors = [relative_gap(demands - nearest, nearest, self.g)]
        if not g_is_open:
            best = self._surplus(self.demands.tolist())
            scale = max(abs(best), self.cost.total(self.g), sys.float_info.min)
            errors += [g_error, abs(self._surplus(others) - best) / scale]
        return math.inf if math.isnan(sum(errors)) else max(errors)

    def _surplus(self, demands: Sequence[float]) -> float:
        value = exact_sum(self.fleet.values(np.array(demands, dtype=float)).tolist())
        return value - self.cost.total(math.fsum(demands))

    def _charge_is_flat_up_to(self, g: float) -> bool:
        # Just inside both ends, for either may be a kink.
        low, high = sorted((g, self.g))
        if high - low <= 1e-9 * high:
            return False
        ends = self.cost.quote(low + 1e-10 * high), self.cost.quote(high - 1e-10 * high)
        return ends[0].charge(self.game, 0.5) == ends[1].charge(self.game, 0.5)


def find_equilibrium(fleet: Fleet, cost: Cost, game: Game) -> Equilibrium:
    """Tied customers share equally, as far as their limits allow."""

    from scipy.optimize import brentq  # slow to import, and a run starts without it

    def quote_at(position: float) -> Quote:
        return quote_along(cost, game, position)[0]

    @functools.cache
    def excess(position: float) -> float:
        quote = quote_at(position)
        return float(fleet.demands(game, quote).sum()) - quote.g

    low, high = _LOWEST_DECADE, _HIGHEST_DECADE
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if excess(10.0**middle) > 0 else (low, middle)
    position = 10.0**low
    nobody_consumes = low == _LOWEST_DECADE
    if not nobody_consumes:
        precision = 4 * sys.float_info.epsilon
        position = brentq(excess, position, 10.0**high, xtol=1e-300, rtol=precision, maxiter=500)
    quote = quote_at(position)
    dearer = fleet.demands(game, quote_at(position * (1 + _TIE)), 1 + _TIE)
    cheaper = fleet.demands(game, quote_at(position * (1 - _TIE)), 1 - _TIE)
    fewest, most = np.minimum(dearer, cheaper), np.maximum(dearer, cheaper)
    demands = fleet.least if nobody_consumes else _share_equally(quote.g, fewest, most)
    return Equilibrium(fleet, cost, game, demands, fewest, most)


def _share_equally(g: float, fewest: Floats, most: Floats) -> Floats:
    """Raise one common level until the demands, each held to its range, add up to g."""
    if (open_ones := fewest < most).any() and not open_ones.all():
        demands, rest = fewest.copy(), g - float(fewest[~open_ones].sum())
        demands[open_ones] = _share_equally(rest, fewest[open_ones], most[open_ones])
        return demands
    levels = np.unique(np.concatenate([fewest, most]))
    low, high = 0, len(levels) - 1
    while high - low > 1:
        middle = (low + high) // 2
        short = np.clip(levels[middle], fewest, most).sum() < g
        low, high = (middle, high) if short else (low, middle)
    free = (fewest <= levels[low]) & (most >= levels[high])
    held = float(np.clip(levels[low], fewest, most)[~free].sum())
    level = (g - held) / max(int(np.count_nonzero(free)), 1)
    level = min(max(level, levels[low]), levels[high])
    return np.full_like(fewest, level).clip(fewest, most)
