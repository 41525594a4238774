"""Rounds to settle Example 2, by dynamic and game: python benchmarks/rounds.py

Round counts do not depend on the transport, so the state machines are joined in memory.
"""

import sys
from dataclasses import replace
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from link import negotiate

from commonwatt.economics.rules import Dynamics, Game
from commonwatt_lab import paper_example
from utility_node.settings import Settings

COUNTS = (2, 10, 100, 1000)

print("| Dynamic | Game |", " | ".join(f"N = {count}" for count in COUNTS), "|")
print("| --- | --- |", " --- |" * len(COUNTS))
for dynamics in Dynamics:
    for game in Game:
        cells = []
        for count in COUNTS:
            if count > 100 and dynamics is not Dynamics.PROBE:
                cells.append("")
                continue
            scenario = paper_example(count)
            settings = replace(Settings(scenario.cost), game=game, dynamics=dynamics)
            outcome = negotiate(settings, [each.valuation for each in scenario.customers])
            cells.append("not settled" if outcome.failure else f"{outcome.rounds:,}")
        print(f"| `{dynamics}` | {game} |", " | ".join(cells), "|", flush=True)
