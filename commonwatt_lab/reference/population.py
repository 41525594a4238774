"""All customers' demands at one quote, as arrays."""

from collections.abc import Callable, Sequence

import numpy as np

from commonwatt.economics.quote import Quote
from commonwatt.economics.rules import Game
from commonwatt.expressions.operations import Floats
from commonwatt.expressions.tape import Tape, stack_alike
from commonwatt.limits import SMALLEST_DEMAND
from customer_agent.valuations.valuation import Valuation


class _Functions:
    """One function for each customer. Expressions of one shape are evaluated together."""

    def __init__(self, functions: Sequence[Callable[[float], float]]) -> None:
        tapes = {index: each for index, each in enumerate(functions) if isinstance(each, Tape)}
        self._singles = [
            (index, each) for index, each in enumerate(functions) if index not in tapes
        ]
        indices = np.array(list(tapes))
        self._groups = [(indices[at], tape) for at, tape in stack_alike(list(tapes.values()))]

    def __call__(self, q: Floats) -> Floats:
        results = np.empty_like(q)
        for positions, tape in self._groups:
            results[positions] = tape.over(q[positions])
        for index, function in self._singles:
            results[index] = function(float(q[index]))
        return results


class Population:
    def __init__(self, valuations: Sequence[Valuation]) -> None:
        self.valuations = valuations
        self.least = np.array([valuation.least for valuation in valuations]) + 0.0
        self.most = np.array([valuation.most for valuation in valuations]) + 0.0
        self.values = _Functions([valuation.value for valuation in valuations])
        self._slopes = _Functions([valuation.slope for valuation in valuations])

    def demands(self, game: Game, quote: Quote, markup: float = 1.0) -> Floats:
        """For each customer, the least q whose marginal value is no more than its charge."""

        def wants_more(q: Floats) -> np.typing.NDArray[np.bool_]:
            with np.errstate(over="ignore"):
                return self._slopes(q) > markup * quote.charge(game, q / quote.g)

        # Non-negative floats sort as their bits do, so halving the bits ends within 63 steps.
        high = np.where(wants_more(self.least), self.most, self.least).view(np.int64)
        insatiable = wants_more(np.nextafter(self.most, self.least))
        low = np.where(insatiable, high, self.least.view(np.int64))
        while (gap := high - low).max() > 1:
            middle = high - gap // 2
            more = wants_more(middle.view(np.float64))
            low, high = np.where(more, middle, low), np.where(more, high, middle)
        demands: Floats = high.view(np.float64)
        return np.where(demands < SMALLEST_DEMAND, self.least, demands)
