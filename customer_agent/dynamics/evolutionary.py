"""The paper's population dynamics: a customer splits a mass between use and idleness."""

import math
from collections.abc import Callable

from commonwatt.economics.best_response import Gain, best_demand, gradient_step
from commonwatt.economics.rules import Dynamics

# ẋ/F at the share x, for F > 0 and for F < 0, each over its largest value on [0, 1].
_PACES: dict[Dynamics, Callable[[float], tuple[float, float]]] = {
    Dynamics.REPLICATOR: lambda x: (4 * x * (1 - x), 4 * x * (1 - x)),
    Dynamics.SMITH: lambda x: (1 - x, x),
    Dynamics.BNN: lambda x: ((1 - x) ** 2, x**2),
}
POPULATION_DYNAMICS = (*_PACES, Dynamics.LOGIT)
# Any slower, and the utility could take a crawl for rest; the replicator could also die out.
_SLOWEST_PACE = 1e-4


def _sigmoid(x: float) -> float:
    return 1 / (1 + math.exp(-x)) if x > -700 else 0.0


class Mass:
    """`alone` is the customer's price-taking demand if it had the utility to itself. No
    equilibrium demand is larger, so twice that serves as the mass where there is no max."""

    def __init__(self, least: float, most: float, limit: float | None, alone: float) -> None:
        self._size = 2 * alone if limit is None else limit
        self._least, self._most = least, min(most, self._size)
        self._alone, self._priced_out = alone, alone == least

    def opening(self, customers: int) -> float:
        """Small enough that the first total is no more than one customer's worth."""
        return min(max(min(self._size / 2, self._alone) / customers, self._least), self._most)

    def step(self, dynamics: Dynamics, gain: Gain, q: float) -> float:
        """One Euler step, whose length makes it a gradient step at the dynamic's fastest share."""
        if self._priced_out:
            return self._least
        up, down = _PACES[dynamics](q / self._size)
        pace = max(up if gain(q) > 0 else down, _SLOWEST_PACE)
        return gradient_step(gain, q, self._least, self._most, pace)

    def logit_step(self, noise: float, gain: Gain, q: float) -> float:
        """One implicit Euler step of length 1. An explicit one is unstable for small noise."""

        def overdue(new: float) -> float:
            return self._size * _sigmoid(gain(new) / noise) - new - (new - q)

        return best_demand(overdue, q, self._least, self._most)
