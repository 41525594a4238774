"""What a cooperative's board asks: what does today's tariff waste, and who would gain?"""

import numpy as np

from commonwatt.economics.billing import IncentiveRule, exact_sum
from commonwatt.economics.cost import shortage_of
from commonwatt.economics.rules import Game, Incentive
from commonwatt.economics.series import by_periods, total_of
from commonwatt.errors import InputError
from commonwatt.expressions.operations import Floats
from commonwatt.rows import column, rows_of
from commonwatt_lab.reference.solver import Solver
from commonwatt_lab.results import (
    Change,
    Comparison,
    Curve,
    Day,
    MechanismCheck,
    Outcome,
    RuleEffects,
    Spread,
)

_ROUNDING = 1e-9


def compare(solver: Solver, today: Game) -> Comparison:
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
