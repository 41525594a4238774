"""What the incentive would do to the day: to the load curve, the peak, the cost and the bills."""

import numpy as np

from commonwatt.economics.rules import Game
from commonwatt.economics.shortage import shortage_of
from commonwatt.expressions.operations import Floats
from commonwatt.rows import column
from commonwatt_lab.days.solver import DaySolver
from commonwatt_lab.results import Curve, Day, Spread


def day_of(solver: DaySolver, today: Game) -> Day:
    outcomes = {game: solver.outcome_in(game) for game in reversed(Game)}
    curves = {}
    for game, outcome in outcomes.items():
        peak_period = int(np.argmax(np.array(outcome.g) >= max(outcome.g) * (1 - 1e-6)))
        peak = max(outcome.g) / solver.clock.hours
        at = solver.clock.label(peak_period)
        curves[game.value] = Curve(
            outcome.g,
            sum(outcome.g),
            peak,
            at,
            outcome.cost,
            outcome.surplus,
            *shortage_of(solver.costs, outcome.g),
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
