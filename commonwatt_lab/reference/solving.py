"""A whole `solve`: the three equilibria, what today's tariff wastes, and who would gain."""

import logging

import numpy as np

from commonwatt.economics.cost import shortage_of, shortage_warnings
from commonwatt.economics.rules import Game
from commonwatt.errors import InputError
from commonwatt.rows import column
from commonwatt.series import Floats, by_periods, total_of
from commonwatt_lab.reference.gains import Effects
from commonwatt_lab.reference.gaming import search_for_gaming
from commonwatt_lab.reference.solver import Solver, solver_for
from commonwatt_lab.results import (
    Comparison,
    Curve,
    Day,
    MechanismCheck,
    Outcome,
    Solution,
    Spread,
    Summary,
)
from commonwatt_lab.scenarios.customer import python_of
from commonwatt_lab.scenarios.scenario import Scenario
from commonwatt_lab.scenarios.today import with_today
from customer_agent.plugins.plugin import PluginError

_log = logging.getLogger("commonwatt")


def warn_of_shortage(solver: Solver, with_today: bool = True) -> None:
    """Log each game, and today's tariff, if its demand is beyond the capacity."""
    totals = {f"in the {game} game": solver.total_in(game) for game in solver.games}
    if with_today and not solver.tariff.today.is_a_game:
        totals["under today's tariff"] = solver.today.accounts.g
    for when, g in totals.items():
        for warning in shortage_warnings(solver.costs, g):
            _log.warning("%s, %s", when, warning)


def solve(scenario: Scenario, today: str | None = None, gaming: bool = True) -> Solution:
    """The three games' equilibria. `today` names another tariff or game than the scenario's."""
    scenario = scenario if today is None else with_today(scenario, today)
    try:
        with solver_for(scenario, scenario.customers) as solver:
            accounts = solver.checked_accounts(solver.rule)
            games = {game.value: solver.outcome_in(game) for game in solver.games}
            warn_of_shortage(solver)
            effects, optimum, strategic = (
                Effects(solver),
                games["incentive"],
                games.get("strategic"),
            )
            before = games.get(solver.tariff.today.name) or solver.outcome_today()
            summary, in_python = effects.summary(scenario), bool(python_of(scenario.customers))
            search = solver, effects.rules, effects.slack, in_python
            for warning in (warnings := effects.warnings(accounts)):
                _log.warning("%s", warning)
            return Solution(
                price_taking=games["price-taking"],
                strategic=strategic,
                incentive=optimum,
                incentive_rule=scenario.incentive,
                demand_ratio=_ratio(total_of(strategic.g), total_of(optimum.g))
                if strategic
                else None,
                efficiency_ratio=_ratio(strategic.surplus, optimum.surplus) if strategic else None,
                comparison=_compare(solver, effects, summary, before, optimum),
                day=day_of(solver) if scenario.periods > 1 else None,
                today=before,
                summary=summary,
                gaming=search_for_gaming(*search) if gaming else None,
                warnings=warnings,
            )
    except PluginError as error:
        raise InputError(str(error)) from None


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole > 0 else None


def _compare(
    solver: Solver, effects: Effects, summary: Summary, before: Outcome, optimum: Outcome
) -> Comparison:
    gain, gain_without = solver.largest_gain(True), solver.largest_gain(False)
    return Comparison(
        today=summary.today,
        over_consumption=total_of(before.g) - total_of(optimum.g),
        extra_cost=before.cost - optimum.cost,
        lost_surplus=optimum.surplus - before.surplus,
        incentives=effects.in_full(summary),
        unavailable=effects.unavailable,
        check=MechanismCheck(gain <= effects.slack, gain, gain_without),
    )


def day_of(solver: Solver) -> Day:
    """The three games and today's tariff over the periods, and the changes from today."""
    today = solver.tariff.today.name
    outcomes = {} if solver.tariff.today.is_a_game else {today: solver.outcome_today()}
    outcomes |= {game.value: solver.outcome_in(game) for game in reversed(solver.games)}
    curves = {}
    for name, outcome in outcomes.items():
        g = by_periods(outcome.g)
        peak_period = int(np.argmax(np.array(g) >= max(g) - 1e-6 * abs(max(g))))
        peak, at = max(g) / solver.clock.hours, solver.clock.label(peak_period)
        shortage = shortage_of(solver.costs, g)
        curves[name] = Curve(g, sum(g), peak, at, outcome.cost, outcome.surplus, *shortage)
    before, after = outcomes[today].customers, outcomes[Game.INCENTIVE].customers
    slack = (1e-6 if solver.signed else 1e-9) * abs(outcomes[today].cost) / len(before)
    payments, surpluses = (
        np.array(column(after, name)) - np.array(column(before, name))
        for name in ("payment", "surplus")
    )
    spreads = _spread(payments, slack), _spread(surpluses, slack)
    return Day(solver.clock.minutes, today, curves, *spreads)


def _spread(changes: Floats, slack: float) -> Spread:
    rising, falling = (int(np.count_nonzero(sign * changes > slack)) for sign in (1, -1))
    percentiles = np.percentile(changes, np.arange(101)).tolist()
    return Spread(float(changes.mean()), rising, falling, percentiles)
