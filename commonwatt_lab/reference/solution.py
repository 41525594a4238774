"""The three equilibria of a scenario, with everyone's bills."""

import math
from collections.abc import Sequence

from commonwatt.economics.billing import Accounts, draw_up, exact_sum
from commonwatt.economics.cost import Cost
from commonwatt.economics.rules import Game, Incentive
from commonwatt.errors import InputError, quoted
from commonwatt_lab.reference.population import Population
from commonwatt_lab.reference.solver import find_equilibrium
from commonwatt_lab.results import CustomerResult, Outcome, Solution
from commonwatt_lab.scenarios.scenario import Customer, Scenario, valuations_of
from commonwatt_lab.scenarios.toml_file import ScenarioSource, as_scenario


def solve(scenario: ScenarioSource) -> Solution:
    """Compute the three games' equilibria centrally, for a Scenario or the path of its file."""
    scenario = as_scenario(scenario)
    solved = Solved(scenario, scenario.customers)
    solved.check_bills()
    return solved.solution


class Solved:
    """A scenario's equilibria for some or all of its customers."""

    def __init__(self, scenario: Scenario, customers: Sequence[Customer]) -> None:
        self.customers = customers
        self._cost = cost = Cost(scenario.cost)
        population = Population(valuations_of(customers))
        self.equilibria = {game: find_equilibrium(population, cost, game) for game in Game}
        outcomes = {}
        for game, equilibrium in self.equilibria.items():
            demands = equilibrium.demands.tolist()
            accounts = draw_up(cost, game, Incentive(scenario.incentive), demands)
            outcomes[game] = outcome_of(customers, demands, accounts)
        strategic, optimum = outcomes[Game.STRATEGIC], outcomes[Game.INCENTIVE]
        self.solution = Solution(
            price_taking=outcomes[Game.PRICE_TAKING],
            strategic=strategic,
            incentive=optimum,
            incentive_rule=scenario.incentive,
            demand_ratio=strategic.g / optimum.g if optimum.g > 0 else None,
            efficiency_ratio=strategic.surplus / optimum.surplus if optimum.surplus > 0 else None,
        )

    def check_bills(self) -> None:
        """The incentive prices totals that no run reaches, where the cost was not checked."""
        if not math.isfinite(self.solution.incentive.utility_balance):
            raise InputError(
                f"cost: the {self.solution.incentive_rule!r} incentive needs the price of the "
                f"other customers' demand, where {quoted(self._cost.text)} cannot be computed. "
                "Use a cost that is defined from 0 to twice the total demand."
            )


def outcome_of(
    customers: Sequence[Customer], demands: Sequence[float], accounts: Accounts
) -> Outcome:
    values = [each.value(q) for each, q in zip(valuations_of(customers), demands, strict=True)]
    rows = zip(customers, demands, accounts.payments, accounts.incentives, values, strict=True)
    return Outcome(
        g=accounts.g,
        price=accounts.price,
        surplus=exact_sum(values) - accounts.cost,
        utility_balance=accounts.utility_balance,
        customers=[
            CustomerResult(customer.id, q, payment, incentive, value - payment)
            for customer, q, payment, incentive, value in rows
        ],
    )
