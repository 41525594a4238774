"""The three equilibria of a scenario with several periods, with everyone's bills."""

from collections.abc import Mapping, Sequence

import numpy as np

from commonwatt.economics.billing import Accounts, draw_up_periods
from commonwatt.economics.cost import Cost
from commonwatt.economics.incentives import IncentiveRule
from commonwatt.economics.rules import Game
from commonwatt.economics.series import Series
from commonwatt.expressions.operations import Floats
from commonwatt_lab.days.clock import Clock
from commonwatt_lab.days.equilibria import Coupled, Uncoupled, solve_coupled
from commonwatt_lab.reference.checks import deviation_gains, values_of_nothing
from commonwatt_lab.reference.outcomes import check_optimum, outcome_of
from commonwatt_lab.results import Outcome
from customer_agent.periods.schedules import Schedules


class DaySolver:
    """It answers as the solver for a single period does."""

    def __init__(
        self,
        costs: Sequence[Cost],
        rule: IncentiveRule,
        ids: Sequence[str],
        schedules: Schedules,
        clock: Clock,
    ) -> None:
        self.costs, self.rule, self.ids, self.clock = costs, rule, ids, clock
        self._schedules = schedules
        self._equilibria: dict[Game, Uncoupled | Coupled] = {}

    def equilibrium(self, game: Game) -> Uncoupled | Coupled:
        if game is Game.STRATEGIC and self._schedules.count == 1:
            game = Game.INCENTIVE  # alone, it pays the whole cost in both
        if game not in self._equilibria:
            method = solve_coupled if self._schedules.loads else Uncoupled
            self._equilibria[game] = method(self._schedules, self.costs, game)
        return self._equilibria[game]

    def outcome_in(self, game: Game, rule: IncentiveRule | None = None) -> Outcome:
        found = self.equilibrium(game)
        accounts = draw_up_periods(self.costs, game, rule or self.rule, found.demands)
        return outcome_of(self.ids, found.demands, self._schedules.values(found.own), accounts)

    def surplus_in(self, game: Game) -> float:
        return self.outcome_in(game).surplus

    def total_in(self, game: Game) -> Series:
        return self.equilibrium(game).demands.sum(axis=0).tolist()

    def checked_optimum(self, rule: IncentiveRule) -> Outcome:
        optimum = self.outcome_in(Game.INCENTIVE, rule)
        largest = self.equilibrium(Game.INCENTIVE).demands.max(axis=1)
        return check_optimum(optimum, largest, rule, self.costs[0])

    def assess(
        self,
        game: Game,
        demands: Sequence[Series],
        accounts: Accounts,
        own_use: Mapping[str, Floats],
    ) -> tuple[Outcome, float]:
        """A run's outcome and its error. Only a customer knows which part of its demand is a load,
        and says so in `own_use`. If it ended before it could, the reference's part stands in."""
        found, reached = self.equilibrium(game), np.array(demands)
        own = reached.copy()
        for at in np.unique(self._schedules.loads.owners).tolist():
            own[at] = own_use.get(self.ids[at], found.own[at])
        outcome = outcome_of(self.ids, reached, self._schedules.values(own), accounts)
        return outcome, found.distance(reached, own)

    def largest_gain(self, with_incentive: bool) -> float:
        """The most that a customer gains by changing its own use, in any periods."""
        optimum = self.equilibrium(Game.INCENTIVE)
        gains = np.zeros(self._schedules.count)
        for period, cost in enumerate(self.costs):
            own, loads = optimum.own[:, period], (optimum.demands - optimum.own)[:, period]
            fleet = self._schedules.in_period(period)
            gains += deviation_gains(fleet, cost, own.tolist(), with_incentive, loads)
        return float(gains.max())

    def values_of_nothing(self) -> Floats:
        values: Floats = (
            values_of_nothing(self._schedules.fleet).reshape(-1, len(self.costs)).sum(axis=1)
        )
        return values

    def must_consume(self) -> np.typing.NDArray[np.bool_]:
        return np.asarray(self._schedules.demands(self._schedules.opening()).any(axis=1))
