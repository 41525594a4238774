"""The three equilibria of a scenario, with everyone's bills."""

import math
from collections.abc import Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import compress

import numpy as np

from commonwatt.economics.billing import Accounts, draw_up, exact_sum
from commonwatt.economics.cost import Cost
from commonwatt.economics.incentives import IncentiveRule
from commonwatt.economics.rules import Game, Incentive
from commonwatt.errors import InputError, quoted
from commonwatt.limits import LARGEST_DEMAND
from commonwatt.rows import rows_of
from commonwatt_lab.reference.solver import Equilibrium, find_equilibrium
from commonwatt_lab.results import CustomerResult, Outcome
from commonwatt_lab.scenarios.customer import Customer, plain_valuation, profile_of
from commonwatt_lab.scenarios.scenario import Scenario, crowds_of
from customer_agent.fleet.fleet import Fleet
from customer_agent.plugins.plugin import PluginError
from customer_agent.profile import opened
from customer_agent.valuations.valuation import Valuation


class Solver:
    """A market's equilibria, each computed when it is first needed."""

    def __init__(self, cost: Cost, rule: IncentiveRule, ids: Sequence[str], fleet: Fleet) -> None:
        self.cost, self.rule, self.ids, self.fleet = cost, rule, ids, fleet
        self._equilibria: dict[Game, Equilibrium] = {}

    def equilibrium(self, game: Game) -> Equilibrium:
        if game not in self._equilibria:
            self._equilibria[game] = find_equilibrium(self.fleet, self.cost, game)
        return self._equilibria[game]

    def outcome_in(self, game: Game, rule: IncentiveRule | None = None) -> Outcome:
        demands = self.equilibrium(game).demands.tolist()
        return self.outcome_at(demands, draw_up(self.cost, game, rule or self.rule, demands))

    def surplus_in(self, game: Game) -> float:
        equilibrium = self.equilibrium(game)
        values = self.fleet.values(equilibrium.demands).tolist()
        return exact_sum(values) - self.cost.total(equilibrium.g)

    def checked_optimum(self, rule: IncentiveRule) -> Outcome:
        """Raises InputError for the faults that show only in the optimum itself."""
        optimum = self.outcome_in(Game.INCENTIVE, rule)
        greediest = optimum.customers[int(self.equilibrium(Game.INCENTIVE).demands.argmax())]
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
        values = self.fleet.values(np.array(demands, dtype=float))
        payments = np.array(accounts.payments)
        with np.errstate(invalid="ignore"):
            surpluses = values - payments
        return Outcome(
            g=accounts.g,
            price=accounts.price,
            surplus=exact_sum(values.tolist()) - accounts.cost,
            utility_balance=accounts.utility_balance,
            customers=rows_of(
                CustomerResult,
                id=self.ids,
                q=np.array(demands),
                payment=payments,
                incentive=np.array(accounts.incentives),
                surplus=surpluses,
            ),
        )


class CustomerError(PluginError):
    """A customer's own Python failed in the solver."""

    def __init__(self, customer: Customer, cause: PluginError) -> None:
        super().__init__(str(cause))
        self.customer = customer


@contextmanager
def solver_for(
    scenario: Scenario, customers: Sequence[Customer], present: Container[str] | None = None
) -> Iterator[Solver]:
    """For these listed customers, and the populations' members that are `present` (all, if None).

    Valuations in Python run for the length of the block.
    """
    with ExitStack() as stack:
        valuations = [plain_valuation(each) or _from_python(each, stack) for each in customers]
        ids, fleets = [each.id for each in customers], [Fleet.of(valuations)]
        for crowd in crowds_of(scenario):
            fleet, names = crowd.fleet(), list(crowd.ids)
            if present is not None and not all(there := [name in present for name in names]):
                fleet, names = fleet.among(np.array(there)), list(compress(names, there))
            ids += names
            fleets.append(fleet)
        rule = IncentiveRule(Incentive(scenario.incentive), scenario.h).among(len(ids))
        yield Solver(Cost(scenario.cost), rule, ids, Fleet.joined(fleets))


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
