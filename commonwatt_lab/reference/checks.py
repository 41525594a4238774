"""Checks of the mechanism that use values and bills alone, and no slope."""

import math
from collections.abc import Sequence

import numpy as np

from commonwatt.economics.accuracy import demand_scales
from commonwatt.economics.cost import Cost
from commonwatt.expressions.operations import Floats
from commonwatt_lab.reference.population import Population
from customer_agent.plugins.plugin import PluginError
from customer_agent.valuations.valuation import Valuation

# Payoffs are concave, so the best change lies within a factor of two of the best of these.
_STEPS = np.concatenate([sign * 2.0 ** np.arange(-24, 21) for sign in (1, -1)])
_REFINEMENTS = 45  # each cuts off a third


def deviation_gains(
    population: Population, cost: Cost, demands: Sequence[float], with_incentive: bool
) -> Floats:
    """The most that each customer gains by changing its own demand, while the others stay."""
    q, g = np.array(demands), math.fsum(demands)
    others = np.maximum(g - q, 0.0)
    scales = demand_scales(q, g)

    def payoffs(own: Floats) -> Floats:
        prices = cost.prices(others + own)
        # What else is in a credit depends only on the others, under every rule, and cancels.
        credits = -others * prices if with_incentive else 0.0
        return population.values(own) - own * prices + credits

    def moved(by: Floats) -> Floats:
        wanted: Floats = q + by
        return wanted.clip(population.least, population.most)

    with np.errstate(all="ignore"):
        best = staying = payoffs(q)
        change = np.zeros_like(q)
        for step in _STEPS:
            tried = payoffs(moved(step * scales))
            change, best = np.where(tried > best, step * scales, change), np.fmax(best, tried)
        near, far = moved(change / 2), moved(change * 2)
        for _ in range(_REFINEMENTS):
            third = (far - near) / 3
            nearer, farther = payoffs(near + third), payoffs(far - third)
            further = farther > nearer
            near, far = np.where(further, near + third, near), np.where(further, far, far - third)
            best = np.fmax(best, np.fmax(nearer, farther))
        return best - staying


def value_of_nothing(valuation: Valuation) -> float:
    """v(0), or 0 for a valuation that starts only at its minimum load."""
    try:
        value = valuation.value(0.0)
    except PluginError:
        return 0.0
    return 0.0 if math.isnan(value) else value
