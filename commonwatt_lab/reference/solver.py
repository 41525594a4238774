"""The three equilibria of a scenario, with everyone's bills."""

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from itertools import compress
from typing import cast

import numpy as np

from commonwatt.economics.billing import Accounts, IncentiveRule, draw_up_periods, exact_sum
from commonwatt.economics.cost import Cost
from commonwatt.economics.rules import Game, Incentive
from commonwatt.errors import InputError, quoted
from commonwatt.limits import LARGEST_DEMAND, NEGLIGIBLE_DEMAND
from commonwatt.rows import rows_of
from commonwatt.series import Floats, Series, as_series, totals_of
from commonwatt_lab.reference.checks import deviation_gains, values_of_nothing
from commonwatt_lab.reference.equilibrium import Coupled, Uncoupled, solve_coupled
from commonwatt_lab.results import CustomerResult, Outcome
from commonwatt_lab.scenarios.customer import Customer, plain_valuation, profile_of, profiles_of
from commonwatt_lab.scenarios.loads import Clock
from commonwatt_lab.scenarios.placement import Loader, clock_of, everyone_in, schedules_of
from commonwatt_lab.scenarios.scenario import Scenario, costs_of
from customer_agent.fleet.schedules import Schedules
from customer_agent.plugins.plugin import PluginError, PluginOptions, PythonCode
from customer_agent.profile import Plugins, Profile
from customer_agent.valuations.valuation import Valuation


def outcome_of(ids: Sequence[str], demands: Floats, values: Floats, accounts: Accounts) -> Outcome:
    """A result from demands, values and accounts. `demands` has a column for each period."""
    demands = demands[:, 0] if demands.shape[1] == 1 else demands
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


class Solver:
    """A market's equilibria, each computed when it is first needed."""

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
        """That of one game."""
        coupled = bool(self._schedules.loads)
        if game is Game.STRATEGIC and coupled and self._schedules.count == 1:
            game = Game.INCENTIVE  # alone, it pays the whole cost in both
        if game not in self._equilibria:
            method = solve_coupled if coupled else Uncoupled
            self._equilibria[game] = method(self._schedules, self.costs, game)
        return self._equilibria[game]

    def outcome_in(self, game: Game, rule: IncentiveRule | None = None) -> Outcome:
        """A game's equilibrium with its bills, under this rule or the market's own."""
        found = self.equilibrium(game)
        accounts = draw_up_periods(self.costs, game, rule or self.rule, found.demands)
        return outcome_of(self.ids, found.demands, self._schedules.values(found.own), accounts)

    def surplus_in(self, game: Game) -> float:
        """The surplus at a game's equilibrium, without drawing up any bills."""
        found = self.equilibrium(game)
        pairs = zip(self.costs, totals_of(found.demands), strict=True)
        cost = exact_sum([cost.total(g) + cost.standing for cost, g in pairs])
        return exact_sum(self._schedules.values(found.own).tolist()) - cost

    def total_in(self, game: Game) -> Series:
        """The total demand at a game's equilibrium."""
        return as_series(totals_of(self.equilibrium(game).demands))

    def checked_optimum(self, rule: IncentiveRule) -> Outcome:
        """The optimum's outcome. Raises InputError if it is unbounded, or cannot be billed."""
        optimum = self.outcome_in(Game.INCENTIVE, rule)
        largest = self.equilibrium(Game.INCENTIVE).demands.max(axis=1)
        return check_optimum(optimum, largest, rule, self.costs[0])

    def assess(
        self, game: Game, demands: Floats, accounts: Accounts, own_use: Mapping[str, Floats]
    ) -> tuple[Outcome, float]:
        """A run's outcome and its error. Only a customer knows which part of its demand is a load,
        and says so in `own_use`. If it ended before it could, the reference's part stands in."""
        found, own = self.equilibrium(game), demands.copy()
        for at in np.unique(self._schedules.loads.owners).tolist():
            own[at] = own_use.get(self.ids[at], found.own[at])
        outcome = outcome_of(self.ids, demands, self._schedules.values(own), accounts)
        return outcome, found.distance(demands, own)

    def largest_gain(self, with_incentive: bool) -> float:
        """The most that a customer gains by changing its own use at the optimum, in any periods."""
        optimum = self.equilibrium(Game.INCENTIVE)
        gains = np.zeros(self._schedules.count)
        for period, cost in enumerate(self.costs):
            own = optimum.own[:, period]
            fleet, loads = self._schedules.in_period(period), optimum.demands[:, period] - own
            gains += deviation_gains(fleet, cost, own.tolist(), with_incentive, loads)
        return float(gains.max())

    def values_of_nothing(self) -> Floats:
        """What consuming nothing is worth to each customer."""
        values = values_of_nothing(self._schedules.fleet).reshape(-1, len(self.costs))
        return np.asarray(values.sum(axis=1))

    def must_consume(self) -> np.typing.NDArray[np.bool_]:
        """Which customers have minimum loads or devices to serve."""
        return np.asarray(self._schedules.demands(self._schedules.opening()).any(axis=1))


class CustomerError(PluginError):
    """A customer's own Python failed in the solver."""

    def __init__(self, customer_id: str, cause: PluginError) -> None:
        super().__init__(str(cause))
        self.customer_id = customer_id


@contextmanager
def solver_for(
    scenario: Scenario, customers: Sequence[Customer], present: Container[str] | None = None
) -> Iterator[Solver]:
    """The solver for these listed customers, and the populations' members that are `present` (all,
    if None). Valuations in Python run for the length of the block."""
    everyone = everyone_in(scenario, customers)
    with ExitStack() as stack:
        ids, schedules = everyone.ids, schedules_of(everyone, _loader(scenario, stack))
        if present is not None and not all(there := [name in present for name in ids]):
            ids, schedules = list(compress(ids, there)), schedules.among(np.array(there))
        rule = IncentiveRule(Incentive(scenario.incentive), scenario.h).among(len(ids))
        yield Solver(costs_of(scenario), rule, ids, schedules, clock_of(scenario))


def _loader(scenario: Scenario, stack: ExitStack) -> Loader:
    checked = {id(profile_of(each)): plain_valuation(each) for each in scenario.customers}
    plugins_of = cache(lambda name: Plugins(stack, PluginOptions(name, scenario.seed)))

    def load(name: str, profile: Profile) -> Valuation:
        if plain := checked.get(id(profile)) or profile.plain_valuation():
            return plain

        @contextmanager
        def blamed() -> Iterator[None]:
            try:
                yield
            except PluginError as error:
                raise CustomerError(name, error) from None

        with blamed():
            made: Valuation = plugins_of(name).valuation(profile)
        return replace(made, value=blamed()(made.value), slope=blamed()(made.slope))

    return load


def unrepeatable(scenario: Scenario, customer: Customer, q: float) -> PythonCode | None:
    """A valuation of this customer's, if two loads of it disagree at q."""
    names = {each.valuation: each for each in profiles_of(customer) if not each.plain_valuation()}
    with ExitStack() as stack:
        for name, profile in names.items():
            one, other = (_loader(scenario, stack)(customer.id, profile) for _ in range(2))
            at = min(max(q, one.least, NEGLIGIBLE_DEMAND), one.most, other.most)
            if (one.value(at), one.slope(at)) != (other.value(at), other.slope(at)):
                return cast(PythonCode, name)
    return None
