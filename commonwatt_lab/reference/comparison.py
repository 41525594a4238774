"""What a cooperative's board asks: what does today's tariff waste, and who would gain?"""

import numpy as np

from commonwatt.economics.billing import exact_sum
from commonwatt.economics.incentives import IncentiveRule
from commonwatt.economics.rules import Game, Incentive
from commonwatt.errors import InputError
from commonwatt.expressions.operations import Floats
from commonwatt.rows import column, rows_of
from commonwatt_lab.reference.checks import deviation_gains, values_of_nothing
from commonwatt_lab.reference.solution import Solver
from commonwatt_lab.results import Change, Comparison, MechanismCheck, Outcome, RuleEffects

_ROUNDING = 1e-9


def compare(solver: Solver, today: Game) -> Comparison:
    before, optimum = solver.outcome_in(today), solver.outcome_in(Game.INCENTIVE)
    demands = solver.equilibrium(Game.INCENTIVE).demands.tolist()
    cost = solver.cost.total(optimum.g)
    slack = _ROUNDING * (cost + abs(optimum.surplus))
    gain, gain_without = (
        float(deviation_gains(solver.fleet, solver.cost, demands, with_incentive).max())
        for with_incentive in (True, False)
    )
    nothing = values_of_nothing(solver.fleet)
    effects, unavailable = {}, {}
    for name in Incentive:
        rule = solver.rule if name is solver.rule.name else IncentiveRule(name)
        if name is Incentive.CUSTOM and rule.h is None:
            continue
        try:
            rule.check(solver.cost, len(demands))
            after = solver.checked_optimum(rule)
        except InputError as error:
            unavailable[name.value] = str(error)
        else:
            effects[name.value] = _effects(solver, before, after, nothing, slack / len(demands))
    return Comparison(
        today=today.value,
        over_consumption=before.g - optimum.g,
        extra_cost=solver.cost.total(before.g) - cost,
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
    behind, held = new["surplus"] < nothing - slack, solver.fleet.least > 0
    return RuleEffects(
        utility_balance=after.utility_balance,
        customers_gain=exact_sum(changes["surplus"].tolist()),
        gainers=int(np.count_nonzero(changes["surplus"] > slack)),
        losers=int(np.count_nonzero(changes["surplus"] < -slack)),
        worse_than_nothing=[solver.ids[at] for at in np.flatnonzero(behind & ~held).tolist()],
        held_by_minimum=[solver.ids[at] for at in np.flatnonzero(behind & held).tolist()],
        changes=rows_of(Change, id=solver.ids, **changes),
    )
