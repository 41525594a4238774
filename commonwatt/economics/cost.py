"""The utility's cost C(g) and the average-cost price that follows from it."""

import math
from typing import NamedTuple

import numpy as np

from commonwatt.economics.quote import Quote
from commonwatt.errors import InputError, quoted
from commonwatt.expressions.expression import Expression
from commonwatt.expressions.operations import Floats
from commonwatt.expressions.shape import Survey, first, grid
from commonwatt.expressions.tape import Tape
from commonwatt.limits import LARGEST_DEMAND

KINK_BLUR = 1e-11  # rounding decides which side of a kink a total this close falls on
_BEYOND_ANY_TOTAL = 1e25
_UNAFFORDABLE = 1e150  # a cost this high may go on to overflow; no equilibrium lies there


class Kink(NamedTuple):
    """A total at which the marginal cost jumps from `below` to `above`."""

    g: float
    below: float
    above: float


class Cost:
    """Where the formula overflows or is undefined, the cost counts as infinite."""

    standing = 0.0  # a cost that lies outside the price, and is shared equally
    capacity = math.inf

    def __init__(self, text: str) -> None:
        self.text = text
        self._formula = Expression(text, "g")
        self._first_unit = self._formula.slope(0.0)
        self._rounding = float(self._formula.value.noise(np.zeros(1))[0])
        self.kinks = self._find_kinks()
        # C′ itself, where it needs none of the care that `quote` takes over kinks and poles.
        values = self._formula.value.over(np.append(grid(0.0, LARGEST_DEMAND), _BEYOND_ANY_TOTAL))
        smooth = not self.kinks and bool(np.isfinite(values).all())
        self.smooth_marginal: Tape | None = self._formula.slope if smooth else None

    def total(self, g: float) -> float:
        return _or_infinite(self._formula.value(g))

    def price(self, g: float) -> float:
        return self.quote(g).price

    def prices(self, totals: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(totals > 0, self._formula.value.over(totals) / totals, self._first_unit)

    def estimate(self, others: float, stretch: float) -> float:
        """h: the price that an incentive rule expects, given the other customers' total."""
        return self.price(others * stretch)

    def estimates(self, others: Floats, stretch: float) -> Floats:
        return self.prices(others * stretch)

    def quadratic_term(self) -> float | None:
        """β if the cost is βg² + bg at every total, otherwise None."""
        g = grid(0.0, LARGEST_DEMAND)
        beta = (self._formula.slope(LARGEST_DEMAND) - self._first_unit) / (2 * LARGEST_DEMAND)
        with np.errstate(all="ignore"):
            misfit = abs(self._formula.value.over(g) - (beta * g + self._first_unit) * g)
            return beta if (misfit <= 10 * self._formula.value.noise(g) + 1e-300).all() else None

    def quote(self, g: float) -> Quote:
        marginal = self._marginal(g)
        if g == 0:
            return Quote(g, marginal, marginal)
        total = self.total(g)
        price = total / g
        if math.isinf(price):
            return Quote(g, math.inf, math.inf)
        # C′(0) ≤ p ≤ C′(g) on a convex cost. Rounding must not break that, or it breaks ties.
        bounded = min(max(price, self._first_unit), marginal)
        if abs(bounded - price) * g <= self._rounding + 1e-15 * total:
            price = bounded
        return Quote(g, price, marginal)

    def quote_on_kink(self, marginal: float) -> Quote | None:
        """The quote at the kink whose jump spans this marginal cost, if there is one."""
        for kink in self.kinks:
            if kink.below <= marginal <= kink.above:
                return Quote(kink.g, self.price(kink.g), marginal)
        return None

    def check(self, least: float = 0.0, most: float = LARGEST_DEMAND) -> None:
        """Raise InputError unless the model's assumptions hold for totals in this range."""
        survey = Survey.of(self._formula, least, most)
        survey = survey.up_to(1 + (first(survey.values > _UNAFFORDABLE) or len(survey.x)))
        name = quoted(self.text)
        limit = "or limit the customers' min and max so that their sum stays clear of it."
        if (at := survey.first_undefined()) is not None:
            raise InputError(
                f"{name} cannot be computed at {survey.place(at)}. Correct it, {limit}"
            )
        if (at := survey.first_wrong_bend(concave=False)) is not None:
            raise InputError(
                f"{name} is not convex: its slope falls near {survey.place(at)}. "
                f"Use a convex cost such as g^2 + g, {limit}"
            )
        noise = self._formula.value.noise(survey.x) + 1e-9 * abs(survey.values)
        if (at := first((survey.values < -noise) | np.isneginf(survey.values))) is not None:
            raise InputError(
                f"{name} is negative near {survey.place(at)}. Use a cost that rises from C(0) = 0."
            )
        with np.errstate(all="ignore"):
            # g·C′ < C means that the average cost falls.
            tangent = np.where(survey.x > 0, survey.x * survey.slopes, 0.0)
        if (at := first(tangent < survey.values - noise)) is not None:
            fixed = self._formula.value(0.0)
            remedy = (
                f"Subtract the fixed cost C(0) = {fixed:g} and bill it apart"
                if 0 < fixed < math.inf
                else "Use a cost that rises from C(0) = 0"
            )
            raise InputError(
                f"the average of {name} falls near {survey.place(at)}, but the price C(g)/g "
                f"must not fall as demand grows. {remedy}."
            )

    def _marginal(self, g: float) -> float:
        for kink in self.kinks:
            if abs(g - kink.g) <= KINK_BLUR * kink.g:
                return kink.below if g < kink.g else kink.above
        return _or_infinite(self._formula.slope(g))

    def _find_kinks(self) -> list[Kink]:
        kinks: list[Kink] = []
        slope = self._formula.slope
        for g in self._formula.corners(grid(0.0, LARGEST_DEMAND)):
            below, above = slope(g * (1 - KINK_BLUR)), slope(g * (1 + KINK_BLUR))
            is_new = g > (kinks[-1].g * (1 + 2 * KINK_BLUR) if kinks else 0)
            if is_new and above - below > 1e-9 * abs(above):
                kinks.append(Kink(g, below, above))
        return kinks


def _or_infinite(value: float) -> float:
    return math.inf if math.isnan(value) else value
