"""Turns the utility's outcome into a run's result. Only the lab can tell how right it is."""

import logging
from dataclasses import replace

import numpy as np

from commonwatt.economics.billing import sellers_in
from commonwatt.economics.rules import EXACT, Dynamics, Game
from commonwatt.errors import InputError, RunError, quoted
from commonwatt.formatting import some_of
from commonwatt_lab.reference.gains import Effects
from commonwatt_lab.reference.solver import solver_for, unrepeatable
from commonwatt_lab.reference.solving import day_of, warn_of_shortage
from commonwatt_lab.results import LinkCounts, Outcome, Reference, RunResult, Straggler
from commonwatt_lab.runtime.metrics import RunMetrics
from commonwatt_lab.scenarios.customer import plain_valuation
from commonwatt_lab.scenarios.placement import crowds_of
from commonwatt_lab.scenarios.scenario import Scenario
from utility_node.events import Concluded
from utility_node.negotiation.negotiation import TOO_FEW_TO_HIDE

GUARANTEED_ERROR = 1e-6
SIMULATED = "simulated"  # stands where a broker's name would
_STRAGGLERS_LISTED = 5
_log = logging.getLogger("commonwatt")


def evaluate(
    scenario: Scenario, outcome: Concluded, metrics: RunMetrics, broker: str
) -> tuple[RunResult, Outcome | None]:
    """A run's result and, with several periods, the same customers' outcome under today's
    tariff."""
    if not outcome.ids:
        remedies = ["--dynamics probe"] * (scenario.dynamics not in EXACT)
        remedies += ["a larger --max-rounds"] * (outcome.rounds >= scenario.max_rounds)
        remedy = f" Try {' or '.join(remedies)}." * bool(remedies)
        raise RunError(
            f"did not converge: {outcome.failure}. Demands that are not final stay masked, so "
            f"there is no result.{remedy}"
        )
    position = {customer_id: index for index, customer_id in enumerate(outcome.ids)}
    members = [customer for customer in scenario.customers if customer.id in position]
    everyone = [each.id for each in scenario.customers], *(each.ids for each in crowds_of(scenario))
    departed = [name for ids in everyone for name in ids if name not in position]
    fixed = outcome.settings.baselines
    with solver_for(scenario, members, position if departed else None, fixed) as solver:
        if len(solver.ids) < len(position):
            stranger = min(position.keys() - set(solver.ids))
            raise RunError(
                f"{quoted(stranger)} joined the run but is not in the scenario, so the result "
                "cannot be checked. Use a broker that is private to the run."
            )
        order = [position[name] for name in solver.ids]

        def in_scenario_order(values: list[float]) -> list[float]:
            return [values[index] for index in order]

        demands = np.array(outcome.demands, dtype=float).reshape(len(order), -1)[order]
        accounts = replace(
            outcome.accounts,
            payments=in_scenario_order(outcome.accounts.payments),
            incentives=in_scenario_order(outcome.accounts.incentives),
            sellers=sellers_in(demands),
        )
        reached, error = solver.assess(Game(scenario.game), demands, accounts, metrics.usage)
        surpluses = {game: solver.surplus_in(game) for game in solver.games}
        reference_g = solver.total_in(Game(scenario.game))
        day, today, summary, advice = None, None, None, []
        try:
            effects = Effects(solver)
        except InputError as refusal:  # the run itself is sound, and must not be lost
            advice = [f"there is no comparison with today's tariff: {refusal}"]
        else:
            summary = effects.summary(scenario)
            if outcome.failure is None:
                advice = effects.warnings(accounts)
            if scenario.periods > 1:
                day, today = day_of(solver), solver.outcome_today()
        warn_of_shortage(solver, with_today=summary is not None)
    failure = _explain_failure(scenario, outcome, error)
    if (rule := outcome.settings.incentive.value) != scenario.incentive:
        _log.warning(
            "too few customers are left for %s, so %s stands in.", scenario.incentive, rule
        )
    for warning in [w for w in outcome.warnings if w in TOO_FEW_TO_HIDE.values()] + advice:
        _log.warning("%s", warning)
    result = RunResult(
        **vars(reached),
        converged=failure is None,
        billed=outcome.failure is None,
        failure=failure,
        game=scenario.game,
        incentive_rule=rule,
        dynamics=Dynamics(scenario.dynamics).value,
        momentum=outcome.settings.momentum,
        finished_by=outcome.finished_by,
        rounds=metrics.rounds,
        departed=departed,
        reference=Reference(
            g=reference_g,
            max_error=error,
            surplus_price_taking=surpluses[Game.PRICE_TAKING],
            surplus_strategic=surpluses.get(Game.STRATEGIC),
            surplus_incentive=surpluses[Game.INCENTIVE],
        ),
        latency_ms=metrics.latency(),
        startup_s=round(metrics.startup_s, 3),
        broker=broker,
        simulated=broker == SIMULATED,
        policy=scenario.policy,
        settle_ms=round(metrics.settle_ms, 4),
        messages=metrics.sums["messages"],
        bytes=metrics.sums["bytes"],
        retransmissions=metrics.sums["retransmissions"],
        late=metrics.sums["late"],
        duplicates=metrics.sums["duplicates"],
        slowest=[Straggler(*each) for each in metrics.slowest.most_common(_STRAGGLERS_LISTED)],
        rejected={
            name: {str(fault): count for fault, count in counts.items()}
            for name, counts in sorted(metrics.rejected.items())
        },
        network=LinkCounts(*metrics.link_counts),
        day=day,
        warnings=[*metrics.warnings, *outcome.warnings, *advice],
        privacy=scenario.privacy,
        summary=summary,
    )
    return result, today


def _explain_failure(scenario: Scenario, outcome: Concluded, error: float) -> str | None:
    if outcome.failure is None and error <= max(scenario.tolerance, GUARANTEED_ERROR):
        return None
    demands = dict(zip(outcome.ids, outcome.demands, strict=True))
    for each in scenario.customers:
        in_python = each.id in demands and not plain_valuation(each)
        if in_python and (name := unrepeatable(scenario, each, float(np.max(demands[each.id])))):
            return (
                f"{name} gives other values each time it is loaded, so the central "
                f"solver cannot check {quoted(each.id)}. Draw with the functions of random "
                "or numpy.random, which follow the scenario's seed. Do not call seed() or Random() "
                "without a number, and use no clock."
            )
    dynamics = Dynamics(outcome.finished_by or scenario.dynamics)
    remedies = [] if dynamics in EXACT else ["--dynamics probe"]
    if outcome.failure:
        cause = outcome.failure
        if outcome.rounds >= scenario.max_rounds:
            cause += "; BNN slows down near its rest point" * (dynamics is Dynamics.BNN)
            remedies.append("a larger --max-rounds")
    elif dynamics is Dynamics.LOGIT:
        cause = "logit has come to rest near the equilibrium; by design it never rests on it"
        remedies.append(f"a --logit-noise below {scenario.logit_noise:g}")
    elif ruled := [each.id for each in scenario.customers if each.rule and not outcome.finished_by]:
        cause = f"the demands rest off the equilibrium, perhaps by the rule of {some_of(ruled)}"
        remedies = []
    else:
        cause = "the steps became too small to see, but not at the equilibrium"
        remedies.append("a smaller --tolerance")
    advice = f" Try {' or '.join(remedies)}." if remedies else ""
    return f"{cause}. The last demands are {error:.1e} (relative) from the reference.{advice}"
