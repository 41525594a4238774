"""The table of the mechanisms' properties, found by trying them rather than by quoting them."""

from collections.abc import Sequence

import numpy as np

from commonwatt.economics.billing import draw_up
from commonwatt.economics.cost import Cost
from commonwatt.economics.incentives import IncentiveRule
from commonwatt.economics.rules import Game
from commonwatt_lab.paper.data import RULES, solver_of
from commonwatt_lab.reference.checks import deviation_gains
from commonwatt_lab.scenarios.examples import PAPER_COST, example_2_valuations

SIZES = (3, 4, 5, 10, 20, 50, 100, 200)
DRAWS = 25  # synthetic demands for each size
_ROUNDING = 1e-9

PropertyRow = dict[str, str | float]


def properties() -> list[PropertyRow]:
    """One row for each property and mechanism: the range found, and the sign that it shows."""
    cost, random = Cost(PAPER_COST), np.random.default_rng(0)
    uneven = [random.exponential(5 / n, n).tolist() for n in SIZES for _ in range(DRAWS)]
    equal = [[demands[0]] * len(demands) for demands in uneven]
    solvers = [solver_of(example_2_valuations(count)) for count in SIZES]
    rows = []
    for name in (None, *RULES):
        game, rule = Game.INCENTIVE if name else Game.STRATEGIC, IncentiveRule(name or RULES[0])
        at_uneven = [draw_up(cost, game, rule, demands) for demands in uneven]
        at_equal = [draw_up(cost, game, rule, demands) for demands in equal]
        outcomes = [solver.outcome_in(game, rule) for solver in solvers]
        temptations = [
            deviation_gains(
                solver.fleet,
                cost,
                solver.equilibrium(Game.INCENTIVE).demands.tolist(),
                with_incentive=name is not None,
            ).max()
            for solver in solvers
        ]
        found = {
            "Gain from leaving the optimum": temptations,
            "A credit, when demands are equal": [c for each in at_equal for c in each.incentives],
            "Sum of the credits": [sum(each.incentives) for each in at_uneven],
            "Payments less cost": [sum(each.payments) - each.cost for each in at_uneven],
            "A customer's surplus in equilibrium": [
                customer.surplus for outcome in outcomes for customer in outcome.customers
            ],
        }
        rows += [
            _row(label, str(name or "no incentive"), values) for label, values in found.items()
        ]
    return rows


def _row(label: str, mechanism: str, values: Sequence[float]) -> PropertyRow:
    lowest, highest = float(min(values)), float(max(values))
    signs = {(False, False): "0", (False, True): "≥ 0", (True, False): "≤ 0"}
    sign = signs.get((lowest < -_ROUNDING, highest > _ROUNDING), "either")
    if lowest > _ROUNDING or highest < -_ROUNDING:
        sign = "> 0" if lowest > 0 else "< 0"
    return {
        "property": label,
        "mechanism": mechanism,
        "sign": sign,
        "lowest": lowest,
        "highest": highest,
    }
