"""Anderson acceleration: the mix of the last few steps' results whose residuals cancel best."""

import math

import numpy as np

from commonwatt.expressions.operations import Floats
from commonwatt.protocol.messages import MOST_WEIGHTS

_SETBACK = 2.0
_REGULARITY = 1e-6


class Anderson:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._residuals: list[Floats] = []
        self._products = np.empty((0, 0))
        self._last_size = math.inf

    def weigh(self, residual: Floats) -> list[float]:
        """Weights that add up to 1, for the latest results, the oldest first."""
        size = float(residual @ residual) ** 0.5
        if size > _SETBACK * self._last_size and len(self._residuals) > 1:
            self.forget()
            return [1.0, 0.0]  # back to the result before
        dropped = max(len(self._residuals) + 1 - MOST_WEIGHTS, 0)
        self._residuals, self._last_size = [*self._residuals[dropped:], residual], size
        products = np.pad(self._products[dropped:, dropped:], (0, 1))
        products[-1] = products[:, -1] = [residual @ each for each in self._residuals]
        self._products, sizes = products, np.sqrt(products.diagonal())
        if not (np.isfinite(sizes).all() and sizes.all()):
            self.forget()
            return [1.0]
        angles = products / np.outer(sizes, sizes) + _REGULARITY * np.eye(len(sizes))
        weights = np.linalg.solve(angles, sizes[-1] / sizes) * (sizes[-1] / sizes)
        return [float(each) for each in weights / weights.sum()]
