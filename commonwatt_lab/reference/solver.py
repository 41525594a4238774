"""The three equilibria of a scenario, with everyone's bills."""

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import compress

import numpy as np

from commonwatt.economics.billing import (
    Accounts,
    IncentiveRule,
    draw_up,
    draw_up_periods,
    exact_sum,
)
from commonwatt.economics.cost import Cost
from commonwatt.economics.rules import Game, Incentive
from commonwatt.economics.series import Series
from commonwatt.errors import InputError, quoted
from commonwatt.expressions.operations import Floats
from commonwatt.limits import LARGEST_DEMAND, NEGLIGIBLE_DEMAND
from commonwatt.rows import rows_of
from commonwatt_lab.reference.checks import deviation_gains, values_of_nothing
from commonwatt_lab.reference.equilibrium import (
    Coupled,
    Equilibrium,
    Uncoupled,
    find_equilibrium,
    solve_coupled,
)
from commonwatt_lab.results import CustomerResult, Outcome
from commonwatt_lab.scenarios.customer import Customer, plain_valuation, profile_of
from commonwatt_lab.scenarios.loads import Clock
from commonwatt_lab.scenarios.placement import clock_of, crowds_of, everyone_in
from commonwatt_lab.scenarios.scenario import Scenario, costs_of
from customer_agent.fleet.fleet import Fleet
from customer_agent.fleet.schedules import Schedules
from customer_agent.plugins.plugin import PluginError, PluginOptions
from customer_agent.profile import opened
from customer_agent.valuations.valuation import Valuation


def outcome_of(ids: Sequence[str], demands: Floats, values: Floats, accounts: Accounts) -> Outcome:
    payments, incentives = np.array(accounts.payments), np.array(accounts.incentives)
    with np.errstate(invalid="ignore"):
        bills = {"payment": payments, "incentive": incentives, "surplus": values - payments}
    return Outcome(
        g=accounts.g,
        price=accounts.price,
        surplus=exact_sum(values.tolist()) - accounts.cost,
        utility_balance=accounts.utility_balance,
        customers=rows_of(CustomerResult, id=ids, q=demands, **bills),
        cost=accounts.cost,
        standing_charge=accounts.standing_charge,
    )


def check_optimum(optimum: Outcome, largest: Floats, rule: IncentiveRule, cost: Cost) -> Outcome:
    """Raises InputError for the faults that show only in the optimum itself."""
    if largest.max() >= 0.99 * LARGEST_DEMAND:
        greediest = optimum.customers[int(largest.argmax())]
        raise InputError(f"the demand of {quoted(greediest.id)} has no bound. Give it a max.")
    # An incentive prices totals that no run reaches, where the cost was not checked.
    if not math.isfinite(optimum.utility_balance):
        raise InputError(
            f"the {rule.name} incentive needs {quoted(rule.h or cost.text)} at the other "
            "customers' demand, where it cannot be computed or its price falls. Use another "
            "rule, or a cost that is sound from 0 to twice the total demand."
        )
    return optimum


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
