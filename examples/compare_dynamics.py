"""How many rounds does each dynamic need on the synthetic village?"""

from dataclasses import replace
from pathlib import Path

from commonwatt_lab import load_scenario, run

village = load_scenario(Path(__file__).with_name("village.toml"))
for dynamics in ("best-response", "gradient", "probe"):
    result = run(replace(village, dynamics=dynamics))
    print(f"{dynamics:14} {result.rounds:4} rounds, g = {result.g:.6f}")
