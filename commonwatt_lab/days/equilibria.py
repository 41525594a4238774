"""The equilibrium of a game over several periods, and how far other demands are from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from commonwatt.economics.cost import Cost
from commonwatt.economics.costs import later_costs
from commonwatt.economics.rules import Dynamics, Game, Incentive
from commonwatt.errors import RunError
from commonwatt.expressions.operations import Floats
from commonwatt.limits import NEGLIGIBLE_DEMAND
from commonwatt.protocol.messages import Terms
from commonwatt_lab.reference.solver import Equilibrium, find_equilibrium
from customer_agent.periods.responders import Planner
from customer_agent.periods.schedules import Plan, Schedules
from utility_node.periods.accelerated import Accelerated
from utility_node.periods.charges import ChargeCurve
from utility_node.settings import Settings

_TOLERANCE, _MOST_STEPS, _CHECK_EVERY, _MOST_IDLE_CHECKS = 1e-11, 20_000, 10, 150
_PROVEN, _USABLE = 1e-9, 2e-7  # relative bounds on the surplus that may still be missing
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(5)


class Uncoupled:
    """Each period by the solver for a single one."""

    def __init__(self, schedules: Schedules, costs: Sequence[Cost], game: Game) -> None:
        self._periods: list[Equilibrium] = [
            find_equilibrium(schedules.in_period(period), cost, game)
            for period, cost in enumerate(costs)
        ]
        self.own = self.demands = np.column_stack([each.demands for each in self._periods])

    def distance(self, demands: Floats, own: Floats) -> float:
        return max(each.distance(demands[:, at].tolist()) for at, each in enumerate(self._periods))


@dataclass(frozen=True, eq=False)
class Coupled:
    """Loads trade places freely among periods that cost the same, so demands are judged by the
    surplus that they lose: at the equilibrium's charges. In the incentive game that is S."""

    schedules: Schedules
    costs: Sequence[Cost]
    game: Game
    plan: Plan
    charges: Floats  # of an average customer

    @property
    def own(self) -> Floats:
        return self.plan.own

    @property
    def demands(self) -> Floats:
        return self.schedules.demands(self.plan)

    def distance(self, demands: Floats, own: Floats) -> float:
        ours = self.demands
        base, tilt = self._lines()
        paid = ((demands - ours) * (base + tilt * (demands + ours) / 2)).sum()
        lost = float((self.schedules.values(self.own) - self.schedules.values(own)).sum() + paid)
        return abs(lost + self._misprice(ours.sum(axis=0), demands.sum(axis=0))) / self._scale()

    def doubt(self, supply: Floats) -> float:
        """What customers could still gain at these charges, by a search that owes nothing to the
        one that found them. It bounds this solution's own distance."""
        schedules, loads, demands = self.schedules, self.schedules.loads, self.demands
        base, tilt = self._lines()
        charges, totals = base + tilt * demands, demands.sum(axis=0)
        theirs = charges[loads.owners]
        by_loads = (theirs * (self.plan.loads - loads.cheapest(theirs))).sum()
        # A leash, or a linear valuation would turn the last digit of a charge into an endless gain.
        leash = 1e-3 * self._scale() / max(float((demands**2).sum()), NEGLIGIBLE_DEMAND)
        best = schedules.best_own(charges - leash * self.own, np.array(leash))
        gains = schedules.values(best) - schedules.values(self.own)
        by_own = gains.sum() - (charges * (best - self.own)).sum()
        return float(by_loads + by_own + abs(self._misprice(supply, totals))) / self._scale()

    def _lines(self) -> tuple[Floats, Floats]:
        if self.game is not Game.STRATEGIC:
            return self.charges, np.zeros_like(self.charges)
        totals = self.demands.sum(axis=0)
        prices = np.array(
            [cost.price(g) for cost, g in zip(self.costs, totals.tolist(), strict=True)]
        )
        mean = np.maximum(totals / self.schedules.count, NEGLIGIBLE_DEMAND)
        tilt = np.maximum(self.charges - prices, 0.0) / mean
        return self.charges - tilt * mean, tilt

    def _misprice(self, starts: Floats, ends: Floats) -> float:
        """The area between the curve of charges and the equilibrium's, between two totals."""
        areas = []
        for cost, charge, a, b in zip(
            self.costs, self.charges, starts.tolist(), ends.tolist(), strict=True
        ):
            if self.game is Game.INCENTIVE:
                areas.append(cost.total(b) - cost.total(a) - charge * (b - a))
                continue
            curve = ChargeCurve(cost, self.game, self.schedules.count)
            along = [curve.at(g) - charge for g in ((a + b + (b - a) * _NODES) / 2).tolist()]
            areas.append(float(_NODE_WEIGHTS @ along) * (b - a) / 2)
        return math.fsum(areas)

    def _scale(self) -> float:
        totals = self.demands.sum(axis=0).tolist()
        cost = math.fsum(
            each.total(g) + each.standing for each, g in zip(self.costs, totals, strict=True)
        )
        return max(abs(float(self.schedules.values(self.own).sum()) - cost), cost, 1e-300)


def solve_coupled(schedules: Schedules, costs: Sequence[Cost], game: Game) -> Coupled:
    """The negotiation's own method in one process, until `doubt` proves its answer."""
    texts, count = [cost.text for cost in costs], schedules.count
    rules = game, Incentive.SURPLUS, Dynamics.ACCELERATED
    terms = Terms("", texts[0], *rules, count, periods=len(costs), later_costs=later_costs(texts))
    search = Accelerated(costs, Settings(texts[0], *rules, _TOLERANCE), [1] * count)
    planner = Planner(schedules, terms)
    best, least_doubt, idle_checks = None, math.inf, 0
    for step in range(1, _MOST_STEPS + 1):
        planner.answer(signal := search.signal("", step))
        search.hear(planner.demands)
        if not signal.stiffness or not (search.settled or step % _CHECK_EVERY == 0):
            continue
        found = Coupled(schedules, costs, game, planner.plan, search.charges)
        doubt = found.doubt(search.supply)
        idle_checks = 0 if doubt < least_doubt / 2 else idle_checks + 1
        if doubt < least_doubt or (search.settled and doubt <= _PROVEN):
            best, least_doubt = found, doubt
        stalled = idle_checks >= (3 if least_doubt <= _PROVEN else 10) and least_doubt <= _USABLE
        if stalled or idle_checks > _MOST_IDLE_CHECKS or (search.settled and doubt <= _PROVEN):
            break
    if best is None or least_doubt > _USABLE:
        raise RunError(
            f"the {game} game could not be solved centrally to better than {least_doubt:.0e}. "
            "Give valuations some curvature, or the generators more room."
        )
    return best
