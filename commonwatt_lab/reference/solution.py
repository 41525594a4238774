"""The three equilibria of a scenario, with everyone's bills."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from commonwatt.economics.billing import Accounts, draw_up, exact_sum
from commonwatt.economics.cost import Cost
from commonwatt.economics.incentives import IncentiveRule
from commonwatt.economics.rules import Game, Incentive
from commonwatt.errors import InputError, quoted
from commonwatt.limits import LARGEST_DEMAND
from commonwatt_lab.reference.population import Population
from commonwatt_lab.reference.solver import Equilibrium, find_equilibrium
from commonwatt_lab.results import CustomerResult, Outcome
from commonwatt_lab.scenarios.scenario import Customer, Scenario, plain_valuation, profile_of
from customer_agent.plugins.plugin import PluginError
from customer_agent.profile import opened
from customer_agent.valuations.valuation import Valuation


class Solver:
    """A market's equilibria, each computed when it is first needed."""

    def __init__(
        self, cost: Cost, rule: IncentiveRule, ids: Sequence[str], valuations: Sequence[Valuation]
    ) -> None:
        self.cost, self.rule, self._ids = cost, rule, ids
        self.population = Population(valuations)
        self._equilibria: dict[Game, Equilibrium] = {}

    def equilibrium(self, game: Game) -> Equilibrium:
        if game not in self._equilibria:
            self._equilibria[game] = find_equilibrium(self.population, self.cost, game)
        return self._equilibria[game]

    def outcome_in(self, game: Game, rule: IncentiveRule | None = None) -> Outcome:
        demands = self.equilibrium(game).demands.tolist()
        return self.outcome_at(demands, draw_up(self.cost, game, rule or self.rule, demands))

    def checked_optimum(self, rule: IncentiveRule) -> Outcome:
        """Raises InputError for the faults that show only in the optimum itself."""
        optimum = self.outcome_in(Game.INCENTIVE, rule)
        greediest = max(optimum.customers, key=lambda customer: customer.q)
        if greediest.q >= 0.99 * LARGEST_DEMAND:
            raise InputError(f"the demand of {quoted(greediest.id)} has no bound. Give it a max.")
        # An incentive prices totals that no run reaches, where the cost was not checked.
        if not math.isfinite(optimum.utility_balance):
            raise InputError(
                f"the {rule.name} incentive needs {quoted(rule.h or self.cost.text)} at the other "
                "customers' demand, where it cannot be computed or its price falls. Use another "
                "rule, or a cost that is sound from 0 to twice the total demand."
            )
        return optimum

    def outcome_at(self, demands: Sequence[float], accounts: Accounts) -> Outcome:
        values = self.population.values(np.array(demands, dtype=float)).tolist()
        columns = self._ids, demands, accounts.payments, accounts.incentives, values
        return Outcome(
            g=accounts.g,
            price=accounts.price,
            surplus=exact_sum(values) - accounts.cost,
            utility_balance=accounts.utility_balance,
            customers=[
                CustomerResult(name, q, payment, incentive, value - payment)
                for name, q, payment, incentive, value in zip(*columns, strict=True)
            ],
        )


class CustomerError(PluginError):
    """A customer's own Python failed in the solver."""

    def __init__(self, customer: Customer, cause: PluginError) -> None:
        super().__init__(str(cause))
        self.customer = customer


@contextmanager
def solver_for(scenario: Scenario, customers: Sequence[Customer]) -> Iterator[Solver]:
    """Valuations in Python run for the length of the block."""
    with ExitStack() as stack:
        valuations = [plain_valuation(each) or _from_python(each, stack) for each in customers]
        rule = IncentiveRule(Incentive(scenario.incentive), scenario.h).among(len(customers))
        yield Solver(Cost(scenario.cost), rule, [each.id for each in customers], valuations)


def _from_python(customer: Customer, stack: ExitStack) -> Valuation:
    @contextmanager
    def blamed() -> Iterator[None]:
        try:
            yield
        except PluginError as error:
            raise CustomerError(customer, error) from None

    with blamed():
        valuation = stack.enter_context(opened(replace(profile_of(customer), rule=None))).valuation
    return replace(valuation, value=blamed()(valuation.value), slope=blamed()(valuation.slope))
