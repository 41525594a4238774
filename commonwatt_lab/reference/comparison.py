"""What a cooperative's board asks: what does today's tariff waste, and who would gain?"""

from commonwatt.economics.billing import exact_sum
from commonwatt.economics.incentives import IncentiveRule
from commonwatt.economics.rules import Game, Incentive
from commonwatt.errors import InputError
from commonwatt_lab.reference.checks import deviation_gains, value_of_nothing
from commonwatt_lab.reference.solution import Solver
from commonwatt_lab.results import Change, Comparison, MechanismCheck, Outcome, RuleEffects

_ROUNDING = 1e-9


def compare(solver: Solver, today: Game) -> Comparison:
    before, optimum = solver.outcome_in(today), solver.outcome_in(Game.INCENTIVE)
    demands = [customer.q for customer in optimum.customers]
    cost = solver.cost.total(optimum.g)
    slack = _ROUNDING * (cost + abs(optimum.surplus))
    gain, gain_without = (
        float(deviation_gains(solver.population, solver.cost, demands, with_incentive).max())
        for with_incentive in (True, False)
    )
    nothing = [value_of_nothing(valuation) for valuation in solver.population.valuations]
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
    solver: Solver, before: Outcome, after: Outcome, nothing: list[float], slack: float
) -> RuleEffects:
    changes = [
        Change(new.id, new.q - old.q, new.payment - old.payment, new.surplus - old.surplus)
        for old, new in zip(before.customers, after.customers, strict=True)
    ]
    rows = zip(after.customers, nothing, solver.population.least, strict=True)
    behind = [(each.id, least) for each, floor, least in rows if each.surplus < floor - slack]
    return RuleEffects(
        utility_balance=after.utility_balance,
        customers_gain=exact_sum([change.surplus for change in changes]),
        gainers=sum(change.surplus > slack for change in changes),
        losers=sum(change.surplus < -slack for change in changes),
        worse_than_nothing=[name for name, least in behind if least == 0],
        held_by_minimum=[name for name, least in behind if least > 0],
        changes=changes,
    )
