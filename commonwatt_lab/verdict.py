"""Turns the utility's outcome into a run's result. Only the lab can tell how right it is."""

from dataclasses import replace

import numpy as np

from commonwatt.economics.rules import Dynamics, Game
from commonwatt.errors import RunError, quoted
from commonwatt_lab.launcher.watch import Watch
from commonwatt_lab.reference.solution import solver_for
from commonwatt_lab.results import Latency, Reference, RunResult
from commonwatt_lab.scenarios.scenario import Scenario
from utility_node.notices import Concluded

GUARANTEED_ERROR = 1e-6


def judge(scenario: Scenario, outcome: Concluded, watch: Watch, broker: str) -> RunResult:
    position = {customer_id: index for index, customer_id in enumerate(outcome.ids)}
    members = [customer for customer in scenario.customers if customer.id in position]
    if strangers := position.keys() - {customer.id for customer in members}:
        raise RunError(
            f"{quoted(min(strangers))} joined the run but is not in the scenario, so the result "
            "cannot be checked. Use a broker that is private to the run."
        )

    def in_scenario_order(values: list[float]) -> list[float]:
        return [values[position[customer.id]] for customer in members]

    demands = in_scenario_order(outcome.demands)
    accounts = replace(
        outcome.accounts,
        payments=in_scenario_order(outcome.accounts.payments),
        incentives=in_scenario_order(outcome.accounts.incentives),
    )
    with solver_for(scenario, members) as solver:
        equilibrium, solution = solver.equilibrium(Game(scenario.game)), solver.solution()
        error = equilibrium.distance(demands)
        reached = solver.outcome_at(demands, accounts)
    failure = _explain_failure(scenario, outcome.failure, error)
    return RunResult(
        **vars(reached),
        converged=failure is None,
        failure=failure,
        game=scenario.game,
        incentive_rule=scenario.incentive,
        dynamics=scenario.dynamics,
        rounds=len(watch.durations_ms),
        messages=watch.messages,
        departed=[customer.id for customer in scenario.customers if customer.id not in position],
        reference=Reference(
            g=equilibrium.g,
            max_error=error,
            surplus_price_taking=solution.price_taking.surplus,
            surplus_strategic=solution.strategic.surplus,
            surplus_incentive=solution.incentive.surplus,
        ),
        latency_ms=Latency(*np.percentile(watch.durations_ms, [50, 95, 99]).round(4).tolist()),
        startup_s=round(watch.startup_s, 3),
        broker=broker,
    )


def _explain_failure(scenario: Scenario, utility_failure: str | None, error: float) -> str | None:
    if utility_failure is None and error <= max(scenario.tolerance, GUARANTEED_ERROR):
        return None
    remedies = [] if scenario.dynamics == Dynamics.PROBE else ["--dynamics probe"]
    remedies.append("a larger --max-rounds" if utility_failure else "a smaller --tolerance")
    cause = utility_failure or "the steps became too small to see, but not at the equilibrium"
    return (
        f"{cause}. The last demands are {error:.1e} (relative) from the reference. "
        f"Try {' or '.join(remedies)}."
    )
