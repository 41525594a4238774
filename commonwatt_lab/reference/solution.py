"""The three equilibria of a scenario, with everyone's bills."""

from collections.abc import Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import compress

import numpy as np

from commonwatt.economics.billing import Accounts, draw_up, exact_sum
from commonwatt.economics.cost import Cost
from commonwatt.economics.incentives import IncentiveRule
from commonwatt.economics.rules import Game, Incentive
from commonwatt.economics.series import Series
from commonwatt.expressions.operations import Floats
from commonwatt.limits import NEGLIGIBLE_DEMAND
from commonwatt_lab.days.solver import DaySolver
from commonwatt_lab.reference.checks import deviation_gains, values_of_nothing
from commonwatt_lab.reference.outcomes import check_optimum, outcome_of
from commonwatt_lab.reference.solver import Equilibrium, find_equilibrium
from commonwatt_lab.results import Outcome
from commonwatt_lab.scenarios.carrying import clock_of, crowds_of, everyone_in
from commonwatt_lab.scenarios.customer import Customer, plain_valuation, profile_of
from commonwatt_lab.scenarios.scenario import Scenario, costs_of
from customer_agent.fleet.fleet import Fleet
from customer_agent.plugins.plugin import PluginError, PluginOptions
from customer_agent.profile import opened
from customer_agent.valuations.valuation import Valuation


class Solver:
    """A market's equilibria, each computed when it is first needed."""

    def __init__(self, cost: Cost, rule: IncentiveRule, ids: Sequence[str], fleet: Fleet) -> None:
        self.cost, self.rule, self.ids, self.fleet = cost, rule, ids, fleet
        self.costs = [cost]
        self._equilibria: dict[Game, Equilibrium] = {}

    def equilibrium(self, game: Game) -> Equilibrium:
        if game not in self._equilibria:
            self._equilibria[game] = find_equilibrium(self.fleet, self.cost, game)
        return self._equilibria[game]

    def outcome_in(self, game: Game, rule: IncentiveRule | None = None) -> Outcome:
        demands = self.equilibrium(game).demands.tolist()
        return self._outcome_at(demands, draw_up(self.cost, game, rule or self.rule, demands))

    def surplus_in(self, game: Game) -> float:
        equilibrium = self.equilibrium(game)
        values = self.fleet.values(equilibrium.demands).tolist()
        return exact_sum(values) - (self.cost.total(equilibrium.g) + self.cost.standing)

    def total_in(self, game: Game) -> Series:
        return self.equilibrium(game).g

    def checked_optimum(self, rule: IncentiveRule) -> Outcome:
        optimum = self.outcome_in(Game.INCENTIVE, rule)
        return check_optimum(optimum, self.equilibrium(Game.INCENTIVE).demands, rule, self.cost)

    def assess(
        self, game: Game, demands: Sequence[Series], accounts: Accounts, own_use: object
    ) -> tuple[Outcome, float]:
        """A run's outcome, and its error."""
        return self._outcome_at(demands, accounts), self.equilibrium(game).distance(demands)

    def largest_gain(self, with_incentive: bool) -> float:
        demands = self.equilibrium(Game.INCENTIVE).demands.tolist()
        return float(deviation_gains(self.fleet, self.cost, demands, with_incentive).max())

    def values_of_nothing(self) -> Floats:
        return values_of_nothing(self.fleet)

    def must_consume(self) -> np.typing.NDArray[np.bool_]:
        return self.fleet.least > 0

    def _outcome_at(self, demands: Sequence[float], accounts: Accounts) -> Outcome:
        q = np.array(demands, dtype=float)
        return outcome_of(self.ids, q, self.fleet.values(q), accounts)


class CustomerError(PluginError):
    """A customer's own Python failed in the solver."""

    def __init__(self, customer: Customer, cause: PluginError) -> None:
        super().__init__(str(cause))
        self.customer = customer


@contextmanager
def solver_for(
    scenario: Scenario, customers: Sequence[Customer], present: Container[str] | None = None
) -> Iterator[Solver | DaySolver]:
    """For these listed customers, and the populations' members that are `present` (all, if None).

    Valuations in Python run for the length of the block.
    """
    rule = IncentiveRule(Incentive(scenario.incentive), scenario.h)
    if scenario.periods > 1:
        everyone = everyone_in(scenario)
        there = [present is None or name in present for name in everyone.ids]
        ids, schedules = list(compress(everyone.ids, there)), everyone.schedules()
        schedules = schedules if all(there) else schedules.among(np.array(there))
        yield DaySolver(
            costs_of(scenario), rule.among(len(ids)), ids, schedules, clock_of(scenario)
        )
        return
    with ExitStack() as stack:
        valuations = [
            plain_valuation(each) or _from_python(each, scenario.seed, stack) for each in customers
        ]
        ids, fleets = [each.id for each in customers], [Fleet.of(valuations)]
        for crowd in crowds_of(scenario):
            fleet, names = crowd.fleet(), list(crowd.ids)
            if present is not None and not all(there := [name in present for name in names]):
                fleet, names = fleet.among(np.array(there)), list(compress(names, there))
            ids += names
            fleets.append(fleet)
        yield Solver(costs_of(scenario)[0], rule.among(len(ids)), ids, Fleet.joined(fleets))


def _from_python(customer: Customer, seed: int, stack: ExitStack) -> Valuation:
    @contextmanager
    def blamed() -> Iterator[None]:
        try:
            yield
        except PluginError as error:
            raise CustomerError(customer, error) from None

    profile, options = replace(profile_of(customer), rule=None), PluginOptions(customer.id, seed)
    with blamed():
        valuation = stack.enter_context(opened(profile, options)).valuation
    return replace(valuation, value=blamed()(valuation.value), slope=blamed()(valuation.slope))


def unrepeatable(customer: Customer, seed: int, q: float) -> bool:
    """Whether two loads of this customer's Python valuation disagree at q."""
    with ExitStack() as stack:
        one, other = (_from_python(customer, seed, stack) for _ in range(2))
        q = min(max(q, NEGLIGIBLE_DEMAND), one.most, other.most)
        return (one.value(q), one.slope(q)) != (other.value(q), other.slope(q))
