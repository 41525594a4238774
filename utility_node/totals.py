"""The utility's side of `best-response` and `gradient`: broadcast the last total."""

import math
from collections import deque

from commonwatt.economics.accuracy import relative_gap
from commonwatt.economics.cost import Cost
from commonwatt.economics.premiums import KinkPremiums
from commonwatt.economics.rules import Game
from commonwatt.expressions.operations import Floats
from commonwatt.protocol.messages import SignalKind
from utility_node.cycles import Cycle, CycleFinder

# Slow dynamics take small steps far from the answer. So a step counts as rest only if this many
# more of them would stay within the tolerance.
_HORIZON = 10_000
_ROUNDING = 1e-14
_STAGNANT_ROUNDS = 100


class Totals:
    """The residual is the largest relative step that a demand took in the round."""

    def __init__(self, cost: Cost, game: Game, tolerance: float) -> None:
        self.kind, self.value = SignalKind.TOTAL, 0.0
        self.residual, self.settled = 1.0, False
        self.stuck: str | None = None
        self._tolerance, self._cycles = tolerance, CycleFinder()
        self._rest = max(tolerance / _HORIZON, _ROUNDING)
        self._premiums = KinkPremiums(cost, game)
        self._demands: Floats | None = None
        self._recent_steps: deque[float] = deque([math.inf], maxlen=3)
        self._best_glimpse, self._glimpses_since = math.inf, 0

    @property
    def nearly_settled(self) -> bool:
        """Whether it is time for rounds that everyone answers. Only those can show rest, or that
        nothing but rounding keeps the demands moving."""
        return self.residual <= self._rest or self._glimpses_since >= _STAGNANT_ROUNDS

    def glimpse(self, demands: Floats, steps: Floats) -> None:
        """Take answers to different signals, with the last step that each customer took."""
        self._demands, self.value = demands, math.fsum(demands)
        self.residual = min(relative_gap(steps, demands, self.value), 1.0)
        self._recent_steps.append(math.inf)
        self._cycles = CycleFinder()
        if self.residual < self._best_glimpse:
            self._best_glimpse, self._glimpses_since = self.residual, 0
        elif self.residual <= self._tolerance:
            self._glimpses_since += 1

    def hear(self, demands: Floats) -> None:
        g = math.fsum(demands)
        if self._demands is not None:
            step = relative_gap(demands - self._demands, demands, max(g, self.value))
            self.residual = max(step, self._premiums.hear(self.value))
            self._recent_steps.append(self.residual)
            self.settled = max(self._recent_steps) <= self._rest
            if cycle := self._cycles.hear(demands, g, self.residual, self._premiums.amounts):
                self._judge(cycle)
        self._demands, self.value = demands, g

    def _judge(self, cycle: Cycle) -> None:
        if cycle.largest_step <= self._tolerance:  # only rounding goes round
            self.settled = True
        else:
            self.stuck = (
                f"demands oscillate in a cycle of {cycle.period} rounds, "
                f"with g between {cycle.lowest_g:.6g} and {cycle.highest_g:.6g}"
            )
