"""How far from the reference does the utility's own stopping rule ever stop?

    python benchmarks/accuracy.py [MARKETS]

The markets are synthetic and seeded: 1 to 15 customers, with kinks, ties, limits and mixed units.
"""

import random
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests/helpers"))
from link import GENERAL, negotiate

from commonwatt import InputError
from commonwatt.economics.rules import Game
from commonwatt_lab import Customer, Scenario
from commonwatt_lab.reference.solver import solver_for
from utility_node.settings import Settings

VALUATIONS = [
    *("A*X", "A*log(1+X)", "A*sqrt(X)", "A*X - B*X^2", "A*tanh(B*X)", "A*(1-exp(-B*X))", "0"),
    *("min(A*X, B*X+3)", "A*min(X,B)", "A*X^0.2", "A*X/(B+X)", "A*log(X)", "-A*X^-2.7"),
    *("A*X - X*log(X)", "min(A*sqrt(X), X+B)"),
]
COSTS = [
    *("X^2 + X", "B*X^2", "X^3 + B*X", "X^1.5", "exp(X/5) - 1", "B*X", "0.001*X^2 + B*X", "X^6"),
    *("max(X, 12*X-11*B) + 0.1*X^2", "max(X, 4*X-3*B, 22*X-39*B)", "X*log(1+X)"),
    *("X + max(0,X-B)^2", "(1+X)^2 - 1"),
]


def draw_market(dice):
    unit, money = dice.choice([1e-3, 1, 1, 1e3, 1e6]), dice.choice([1e-3, 1, 1, 1e3])
    sizes = [1e-3, 1, 1e3] if dice.random() < 0.15 else [1]

    def formula(forms, variable, size):
        a = dice.choice([10, 10, 9, round(dice.uniform(0.5, 20), 2)])
        text = dice.choice(forms).replace("A", str(a)).replace("B", f"{dice.uniform(0.2, 3):.2f}")
        return f"{money * size}*({text.replace('X', f'({variable}/{size})')})"

    customers = []
    for number in range(dice.choice([1, 2, 2, 3, 5, 8, 15])):
        size = unit * dice.choice(sizes)
        least = dice.choice([0, 0, 0, dice.random() * size])
        most = dice.choice([None, None, least + 3 * dice.random() * size])
        customers.append(Customer(str(number), formula(VALUATIONS, "q", size), min=least, max=most))
    return Scenario(cost=formula(COSTS, "g", unit), customers=customers)


def main(markets):
    errors = {dynamics: [] for dynamics in GENERAL}
    bounded = 0
    for seed in range(markets):
        dice = random.Random(seed)
        try:
            scenario = draw_market(dice)
        except InputError as error:
            if "no equilibrium" not in str(error):
                raise
            continue
        bounded += 1
        game = dice.choice(list(Game))
        with solver_for(scenario, scenario.customers) as solver:
            equilibrium = solver.equilibrium(game).periods[0]
        rows = [(each.valuation, each.min, each.max) for each in scenario.customers]
        for dynamics in GENERAL:
            outcome = negotiate(Settings(scenario.cost, game, dynamics=dynamics), rows)
            if outcome.failure is None and len(outcome.ids) == len(rows):  # nobody was expelled
                errors[dynamics].append(equilibrium.distance(outcome.demands))
    print(f"| Dynamic | Settled, of {bounded:,} | Largest error |\n| --- | --- | --- |")
    for dynamics, found in errors.items():
        print(f"| `{dynamics}` | {len(found):,} | {max(found):.1e} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
