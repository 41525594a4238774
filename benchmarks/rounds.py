"""Rounds to settle Example 2, by dynamic: python benchmarks/rounds.py

Round counts do not depend on the transport, so the state machines are joined in memory.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests/helpers"))
from link import GENERAL, negotiate

from commonwatt.economics.rules import Dynamics, Game
from commonwatt_lab.scenarios.examples import PAPER_COST, example_2_valuations
from utility_node.settings import Settings

COUNTS = (5, 20, 100, 1000)


def cell(dynamics, count):
    if count > (1000 if dynamics is Dynamics.PROBE else 100 if dynamics in GENERAL else 20):
        return ""
    results = []
    for game in Game:
        settings = Settings(PAPER_COST, game, dynamics=dynamics)
        outcome = negotiate(settings, example_2_valuations(count))
        ending = "cycle" if outcome.rounds < settings.max_rounds else "over 20,000"
        results.append(ending if outcome.failure else f"{outcome.rounds:,}")
    return " / ".join(results)


print("| Dynamic |", " | ".join(f"N = {count:,}" for count in COUNTS), "|")
print("| --- |" + " --- |" * len(COUNTS))
for each in [each for each in Dynamics if each is not Dynamics.ACCELERATED]:  # needs periods
    print(f"| `{each}` |", " | ".join(cell(each, count) for count in COUNTS), "|", flush=True)
