"""A whole `solve`: the three equilibria, and what they mean for the members."""

import logging
from collections.abc import Mapping, Sequence

from commonwatt.economics.cost import Cost, shortage_warnings
from commonwatt.economics.rules import Game
from commonwatt.economics.series import Series, total_of
from commonwatt.errors import InputError, quoted
from commonwatt_lab.reference.comparison import compare, day_of
from commonwatt_lab.reference.solver import solver_for
from commonwatt_lab.results import Solution
from commonwatt_lab.scenarios.scenario import Scenario, costs_of
from commonwatt_lab.scenarios.toml_file import ScenarioSource, as_scenario
from customer_agent.plugins.plugin import PluginError

_log = logging.getLogger("commonwatt")


def warn_of_shortage(costs: Sequence[Cost], totals: Mapping[Game, Series]) -> None:
    for game, g in totals.items():
        for warning in shortage_warnings(costs, g):
            _log.warning("in the %s game, %s", game, warning)


def solve(
    scenario: ScenarioSource, *, today: str | None = None, allow_python: bool = False
) -> Solution:
    """Compute the three games' equilibria centrally, for a Scenario or the path of its file.

    `today` is how customers behave under today's tariff, "strategic" or "price-taking". By
    default that is the scenario's game or, if that is the incentive game, "strategic" for one
    period and "price-taking" for several.
    """
    scenario = as_scenario(scenario, allow_python)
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
    if scenario.game != Game.INCENTIVE:
        return Game(scenario.game)
    return Game.PRICE_TAKING if scenario.periods > 1 else Game.STRATEGIC


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole > 0 else None
