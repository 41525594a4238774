"""The three equilibria of a scenario, with everyone's bills."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from commonwatt.economics.billing import Accounts, draw_up, exact_sum
from commonwatt.economics.cost import Cost
from commonwatt.economics.rules import Game, Incentive
from commonwatt.errors import InputError, quoted
from commonwatt.limits import LARGEST_DEMAND
from commonwatt_lab.reference.population import Population
from commonwatt_lab.reference.solver import Equilibrium, find_equilibrium
from commonwatt_lab.results import CustomerResult, Outcome, Solution
from commonwatt_lab.scenarios.scenario import Customer, Scenario, plain_valuation, profile_of
from commonwatt_lab.scenarios.toml_file import ScenarioSource, as_scenario
from customer_agent.plugins.plugin import PluginError
from customer_agent.profile import opened
from customer_agent.valuations.valuation import Valuation


def solve(scenario: ScenarioSource, *, allow_python: bool = False) -> Solution:
    """Compute the three games' equilibria centrally, for a Scenario or the path of its file."""
    scenario = as_scenario(scenario, allow_python)
    try:
        with solver_for(scenario, scenario.customers) as solver:
            solver.check()
            return solver.solution()
    except PluginError as error:
        raise InputError(str(error)) from None


class Solver:
    """A scenario's equilibria for some or all of its customers, each computed when first needed."""

    def __init__(
        self, scenario: Scenario, customers: Sequence[Customer], valuations: Sequence[Valuation]
    ) -> None:
        self._customers, self._valuations = customers, valuations
        self._cost, self._rule = Cost(scenario.cost), Incentive(scenario.incentive)
        self._population = Population(valuations)
        self._equilibria: dict[Game, Equilibrium] = {}

    def equilibrium(self, game: Game) -> Equilibrium:
        if game not in self._equilibria:
            self._equilibria[game] = find_equilibrium(self._population, self._cost, game)
        return self._equilibria[game]

    def check(self) -> None:
        """Raise InputError for the faults that show only in the optimum itself."""
        optimum = self._outcome_in(Game.INCENTIVE)
        greediest = max(optimum.customers, key=lambda customer: customer.q)
        if greediest.q >= 0.99 * LARGEST_DEMAND:
            raise InputError(f"the demand of {quoted(greediest.id)} has no bound. Give it a max.")
        # The incentive prices totals that no run reaches, where the cost was not checked.
        if not math.isfinite(optimum.utility_balance):
            raise InputError(
                f"cost: the {self._rule.value!r} incentive needs the price of the other "
                f"customers' demand, where {quoted(self._cost.text)} cannot be computed. "
                "Use a cost that is defined from 0 to twice the total demand."
            )

    def solution(self) -> Solution:
        strategic, optimum = self._outcome_in(Game.STRATEGIC), self._outcome_in(Game.INCENTIVE)
        return Solution(
            price_taking=self._outcome_in(Game.PRICE_TAKING),
            strategic=strategic,
            incentive=optimum,
            incentive_rule=self._rule.value,
            demand_ratio=strategic.g / optimum.g if optimum.g > 0 else None,
            efficiency_ratio=strategic.surplus / optimum.surplus if optimum.surplus > 0 else None,
        )

    def outcome_at(self, demands: Sequence[float], accounts: Accounts) -> Outcome:
        values = [each.value(q) for each, q in zip(self._valuations, demands, strict=True)]
        columns = self._customers, demands, accounts.payments, accounts.incentives, values
        return Outcome(
            g=accounts.g,
            price=accounts.price,
            surplus=exact_sum(values) - accounts.cost,
            utility_balance=accounts.utility_balance,
            customers=[
                CustomerResult(customer.id, q, payment, incentive, value - payment)
                for customer, q, payment, incentive, value in zip(*columns, strict=True)
            ],
        )

    def _outcome_in(self, game: Game) -> Outcome:
        demands = self.equilibrium(game).demands.tolist()
        return self.outcome_at(demands, draw_up(self._cost, game, self._rule, demands))


@contextmanager
def solver_for(scenario: Scenario, customers: Sequence[Customer]) -> Iterator[Solver]:
    """Valuations in Python run for the length of the block."""
    with ExitStack() as stack:
        valuations = [
            plain_valuation(customer)
            or stack.enter_context(opened(replace(profile_of(customer), rule=None))).valuation
            for customer in customers
        ]
        yield Solver(scenario, customers, valuations)
