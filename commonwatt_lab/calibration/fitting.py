"""Chooses a cost and prices at which price-takers consume just what was metered."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from commonwatt.economics.cost import cost_of
from commonwatt.errors import InputError, located
from commonwatt.series import Floats
from commonwatt.values import Number, as_chance
from commonwatt_lab.scenarios.generators import as_generators, read_generators

USUAL_PRICE, _PEAK_SHARE = 0.15, 0.8


@dataclass(frozen=True)
class Assumptions:
    """What meters cannot tell, and the user's flags supply."""

    price: float | None
    elasticity: float
    generators: Path | None
    scale: float | None
    cars: float

    def check(self) -> None:
        """Refuse flags that are out of range, or that exclude each other."""
        with located("--elasticity"):
            Number(1e-4, 10)(abs(self.elasticity))
        with located("--cars"):
            as_chance(self.cars)
        for flag, value in (("--price", self.price), ("--scale", self.scale)):
            with located(flag):
                Number(1e-12, 1e12)(1 if value is None else value)
        if self.generators and self.price is not None:
            raise InputError(
                "--price: with --generators, their costs set the price. Leave one out."
            )
        if self.scale is not None and not self.generators:
            raise InputError("--scale is the share of the generators. Name them with --generators.")


@dataclass(frozen=True)
class Fit:
    """The cost and the prices that fit the readings, and what was assumed for them."""

    utility: dict[str, Any]  # the scenario's table
    prices: list[float]  # p(g) at the metered total of each period
    full_prices: list[float] | None  # with the standing charge spread over it, if there is one
    assumed: list[str]


def fit(totals: Floats, hours: float, given: Assumptions) -> Fit:
    """Fit the cost and today's prices to each period's metered total."""
    if given.generators:
        utility, text, assumed = _from_generators(totals, hours, given.generators, given.scale)
    else:
        price = USUAL_PRICE if given.price is None else given.price
        text = f"{price / 2 * totals.sum() / (totals @ totals):.10g}*g^2 + {price / 2:.10g}*g"
        utility = {"cost": text}
        assumed = (
            f"The metered energy costs {price:g} per kWh on average. Half of that is a flat rate, "
            "and half rises in step with the load. That shape is a guess: put your own cost in its "
            "place, or calibrate with --generators."
        )
    cost = cost_of(text)
    prices = np.array([cost.price(g) for g in totals.tolist()])
    full = prices + cost.standing / np.where(totals > 0, totals, totals.mean())
    if not full.all():
        raise InputError("--generators: they supply this load for nothing. Give them costs.")
    spread = ", to the price with the standing charge spread over it" * bool(cost.standing)
    fitted = (
        "In each period, a home's demand is a straight line through its metered load at the "
        f"average cost of the metered total. There its elasticity is {-abs(given.elasticity):g}"
        f"{spread}. So with no loads added, the price-taking game gives the metered load. Homes do "
        "not shift their own use between periods, and use nothing where they were metered at 0."
    )
    return Fit(
        utility, prices.tolist(), full.tolist() if cost.standing else None, [assumed, fitted]
    )


def _from_generators(
    totals: Floats, hours: float, path: Path, scale: float | None
) -> tuple[dict[str, Any], str, str]:
    with located("--generators"):
        generators = read_generators(as_generators(path) or {})
    whole = cost_of(generators.supply(hours, "kWh", 1.0)).capacity
    scale = float(f"{totals.max() / _PEAK_SHARE / whole:.3g}") if scale is None else scale
    if (share := totals.max() / (scale * whole)) > 1:
        raise InputError(
            f"--scale: the metered peak is {share:.0%} of the generators' capacity at this scale. "
            f"Use more than {scale * share:.4g}."
        )
    table = {"generators": {"file": "generators.csv", "demand_unit": "kWh", "scale": scale}}
    assumed = (
        f"The cooperative has the share {scale:g} of every generator, so the metered peak is "
        f"{share:.0%} of its capacity. All units are on; their fixed and must-run costs are "
        "a standing charge."
    )
    return table, generators.supply(hours, "kWh", scale), assumed
