"""A cost given by its marginal cost at points, as the dispatch of generators yields it."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from commonwatt.economics.cost import KINK_BLUR, Cost, Kink
from commonwatt.economics.quote import Quote
from commonwatt.errors import InputError
from commonwatt.expressions.operations import Floats
from commonwatt.limits import LARGEST_DEMAND

PREFIX = "supply("
SHORTAGE = 1000  # energy beyond capacity costs this many times the dearest unit's


def supply_text(standing: float, points: Sequence[tuple[float, float]]) -> str:
    return f"{PREFIX}{standing!r}; {'; '.join(f'{g!r} {marginal!r}' for g, marginal in points)})"


class SupplyCurve(Cost):
    """supply(STANDING; G M; G M; ...) runs straight between its points, from G = 0 to the capacity.
    Two points at one G make a jump. The standing charge lies outside the price."""

    def __init__(self, text: str) -> None:
        self.text, self.smooth_marginal = text, None
        self.standing, points = _read(text)
        self.capacity, dearest = points[-1]
        points += [(self.capacity, SHORTAGE * (dearest or 1.0))]
        self._g, self._marginals = [g for g, _ in points], [marginal for _, marginal in points]
        pieces = list(pairwise(points))
        self._rises = [(n - m) / (b - a) if b > a else 0.0 for (a, m), (b, n) in pieces] + [0.0]
        self._totals = [0.0, *accumulate((b - a) * (m + n) / 2 for (a, m), (b, n) in pieces)]
        self._arrays = np.array([self._g, self._marginals, self._rises, self._totals])
        self._dearest, self._first_unit = dearest, self._marginal(0.0)
        jumps: dict[float, Kink] = {}
        for (a, m), (b, n) in pieces:
            if a == b > 0 and n > m:
                jumps[a] = Kink(a, jumps[a].below if a in jumps else m, n)
        self.kinks = list(jumps.values())

    def total(self, g: float) -> float:
        at = bisect_right(self._g, g) - 1
        beyond = g - self._g[at]
        return self._totals[at] + beyond * (self._marginals[at] + self._rises[at] * beyond / 2)

    def prices(self, totals: Floats) -> Floats:
        start, marginal, rise, total = self._arrays[
            :, np.searchsorted(self._g, totals, "right") - 1
        ]
        beyond = totals - start
        with np.errstate(all="ignore"):
            prices = (total + beyond * (marginal + rise * beyond / 2)) / totals
        return np.where(totals > 0, prices, self._first_unit)

    def estimate(self, others: float, stretch: float) -> float:
        if others * stretch <= self.capacity:
            return self.price(others * stretch)
        return max(float(self._unlimited(np.array([others * stretch]))[0]), self.price(others))

    def estimates(self, others: Floats, stretch: float) -> Floats:
        """No credit prices a shortage that never was. One that the others cause by themselves
        counts, or a customer would pay for it while consuming nothing."""
        return np.maximum(self._unlimited(others * stretch), self.prices(others))

    def _unlimited(self, totals: Floats) -> Floats:
        """The prices if the dearest unit had no limit."""
        beyond = np.maximum(totals - self.capacity, 0.0)
        within = self.prices(totals - beyond)
        with np.errstate(all="ignore"):
            return np.where(beyond > 0, within + (self._dearest - within) * beyond / totals, within)

    def quadratic_term(self) -> None:
        return None

    def quote(self, g: float) -> Quote:
        marginal = self._marginal(g)
        price = min(max(self.total(g) / g, self._first_unit), marginal) if g else marginal
        return Quote(g, price, marginal)

    def check(self, least: float = 0.0, most: float = LARGEST_DEMAND) -> None:
        if least > self.capacity * (1 + KINK_BLUR):
            raise InputError(
                f"the minimum loads add up to {least:,.6g}, but the generators can supply only "
                f"{self.capacity:,.6g}. Raise their scale, or lower the loads."
            )

    def _marginal(self, g: float) -> float:
        at = bisect_right(self._g, g) - 1
        return self._marginals[at] + self._rises[at] * (g - self._g[at])


def _read(text: str) -> tuple[float, list[tuple[float, float]]]:
    try:
        first, *rest = text.removeprefix(PREFIX).removesuffix(")").split(";")
        standing, points = float(first), [(float(g), float(m)) for g, m in map(str.split, rest)]
        rising = all(a <= b and m <= n for (a, m), (b, n) in pairwise(points))
        in_range = all(0 <= each < 1e100 for point in points for each in point)
        if rising and in_range and math.isfinite(standing) and points[0][0] == 0 < points[-1][0]:
            return standing, points
    except (ValueError, IndexError):
        pass
    raise InputError(
        "this is no supply curve. Write supply(STANDING; 0 M; G M; ...), with totals G and "
        "marginal costs M that never fall."
    )
