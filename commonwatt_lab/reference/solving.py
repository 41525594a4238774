"""A whole `solve`: the three equilibria, what today's tariff wastes, and who would gain."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from commonwatt.economics.billing import IncentiveRule, exact_sum
from commonwatt.economics.cost import Cost, shortage_of, shortage_warnings
from commonwatt.economics.rules import Game, Incentive
from commonwatt.errors import InputError, quoted
from commonwatt.rows import column, rows_of
from commonwatt.series import Floats, Series, by_periods, total_of
from commonwatt_lab.reference.solver import Solver, solver_for
from commonwatt_lab.results import (
    Change,
    Comparison,
    Curve,
    Day,
    MechanismCheck,
    Outcome,
    RuleEffects,
    Solution,
    Spread,
)
from commonwatt_lab.scenarios.scenario import Scenario, costs_of
from customer_agent.plugins.plugin import PluginError

_log = logging.getLogger("commonwatt")


def warn_of_shortage(costs: Sequence[Cost], totals: Mapping[Game, Series]) -> None:
    """Log each game whose demand is beyond the capacity."""
    for game, g in totals.items():
        for warning in shortage_warnings(costs, g):
            _log.warning("in the %s game, %s", game, warning)


def solve(scenario: Scenario, today: str | None = None) -> Solution:
    """The three games' equilibria. `today` is the game that the incentive is compared with."""
    if today not in (None, Game.STRATEGIC, Game.PRICE_TAKING):
        raise InputError(f"today: {quoted(str(today))} is not strategic or price-taking. Use one.")
    baseline = Game(today) if today else usual_today(scenario)
    try:
        with solver_for(scenario, scenario.customers) as solver:
            optimum = solver.checked_optimum(solver.rule)
            strategic = solver.outcome_in(Game.STRATEGIC)
            warn_of_shortage(costs_of(scenario), {game: solver.total_in(game) for game in Game})
            return Solution(
                price_taking=solver.outcome_in(Game.PRICE_TAKING),
                strategic=strategic,
                incentive=optimum,
                incentive_rule=scenario.incentive,
                demand_ratio=_ratio(total_of(strategic.g), total_of(optimum.g)),
                efficiency_ratio=_ratio(strategic.surplus, optimum.surplus),
                comparison=compare(solver, baseline),
                day=day_of(solver, baseline) if scenario.periods > 1 else None,
            )
    except PluginError as error:
        raise InputError(str(error)) from None


def usual_today(scenario: Scenario) -> Game:
    """How customers are taken to behave today, if nobody says."""
    if scenario.game != Game.INCENTIVE:
        return Game(scenario.game)
    return Game.PRICE_TAKING if scenario.periods > 1 else Game.STRATEGIC


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole > 0 else None


_ROUNDING = 1e-9


def compare(solver: Solver, today: Game) -> Comparison:
    """Today's tariff against the optimum, under each incentive rule that the market can use."""
    before, optimum = solver.outcome_in(today), solver.outcome_in(Game.INCENTIVE)
    count, slack = len(solver.ids), _ROUNDING * (optimum.cost + abs(optimum.surplus))
    gain, gain_without = solver.largest_gain(True), solver.largest_gain(False)
    nothing = solver.values_of_nothing() - optimum.standing_charge  # which even abstaining costs
    effects, unavailable = {}, {}
    for name in Incentive:
        rule = solver.rule if name is solver.rule.name else IncentiveRule(name)
        if name is Incentive.CUSTOM and rule.h is None:
            continue
        try:
            for cost in dict.fromkeys(solver.costs):
                rule.check(cost, count)
            after = solver.checked_optimum(rule)
        except InputError as error:
            unavailable[name.value] = str(error)
        else:
            effects[name.value] = _effects(solver, before, after, nothing, slack / count)
    return Comparison(
        today=today.value,
        over_consumption=total_of(before.g) - total_of(optimum.g),
        extra_cost=before.cost - optimum.cost,
        lost_surplus=optimum.surplus - before.surplus,
        incentives=effects,
        unavailable=unavailable,
        check=MechanismCheck(gain <= slack, gain, gain_without),
    )


def _effects(
    solver: Solver, before: Outcome, after: Outcome, nothing: Floats, slack: float
) -> RuleEffects:
    new, old = (
        {name: np.array(column(each.customers, name)) for name in ("q", "payment", "surplus")}
        for each in (after, before)
    )
    with np.errstate(invalid="ignore"):
        changes = {name: new[name] - old[name] for name in new}
    changes["q"] = changes["q"].reshape(len(solver.ids), -1).sum(axis=1)
    behind, held = new["surplus"] < nothing - slack, solver.must_consume()
    return RuleEffects(
        utility_balance=after.utility_balance,
        customers_gain=exact_sum(changes["surplus"].tolist()),
        gainers=int(np.count_nonzero(changes["surplus"] > slack)),
        losers=int(np.count_nonzero(changes["surplus"] < -slack)),
        worse_than_nothing=[solver.ids[at] for at in np.flatnonzero(behind & ~held).tolist()],
        held_by_minimum=[solver.ids[at] for at in np.flatnonzero(behind & held).tolist()],
        changes=rows_of(Change, id=solver.ids, **changes),
    )


def day_of(solver: Solver, today: Game) -> Day:
    """The three games over the periods, and the changes that the incentive brings."""
    outcomes = {game: solver.outcome_in(game) for game in reversed(Game)}
    curves = {}
    for game, outcome in outcomes.items():
        g = by_periods(outcome.g)
        peak_period = int(np.argmax(np.array(g) >= max(g) * (1 - 1e-6)))
        peak = max(g) / solver.clock.hours
        at = solver.clock.label(peak_period)
        curves[game.value] = Curve(
            g,
            sum(g),
            peak,
            at,
            outcome.cost,
            outcome.surplus,
            *shortage_of(solver.costs, g),
        )
    before, after = outcomes[today].customers, outcomes[Game.INCENTIVE].customers
    slack = 1e-9 * outcomes[today].cost / len(before)
    payments, surpluses = (
        np.array(column(after, name)) - np.array(column(before, name))
        for name in ("payment", "surplus")
    )
    return Day(
        solver.clock.minutes,
        today.value,
        curves,
        _spread(payments, slack),
        _spread(surpluses, slack),
    )


def _spread(changes: Floats, slack: float) -> Spread:
    rising, falling = (int(np.count_nonzero(sign * changes > slack)) for sign in (1, -1))
    percentiles = np.percentile(changes, np.arange(101)).tolist()
    return Spread(float(changes.mean()), rising, falling, percentiles)
