"""This version beside an earlier one: the same results, and a round, start-up and memory.

python benchmarks/compare_release.py COMMIT [TURNS] [SCENARIO ...]
"""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import COMMAND, measure_run

ROOT = Path(__file__).parents[1].absolute()
FIGURES = {"round_ms_p50": "round, ms", "startup_s": "start-up, s", "total_pss_mb": "PSS, MiB"}


def simulated(source, scenario):
    command = [*COMMAND, "run", scenario, "--simulated", "--allow-python", "--json"]
    return json.loads(subprocess.run(command, cwd=source, capture_output=True, check=False).stdout)


def compare_results(earlier, scenario):
    new, old = (simulated(source, scenario) for source in (ROOT, earlier))
    if "rounds" not in new or "rounds" not in old:
        print(f"{scenario.name}: refused by", "both" if new.keys() == old.keys() else "one")
        return
    demands = [np.array([each["q"] for each in result["customers"]]) for result in (new, old)]
    gap = abs(demands[0] - demands[1]).max()
    print(f"{scenario.name}: {new['rounds']} and {old['rounds']} rounds; demands differ by {gap:g}")


def compare_speed(earlier, turns):
    flags = "--customers", 100, "--max-rounds", 400, "--broker", "mosquitto"
    pairs = [
        [measure_run(*flags, pss_at=350, source=source) for source in (ROOT, earlier)]
        for _ in range(turns)
    ]
    for key, title in FIGURES.items():
        ratios = [new[key] / old[key] for new, old in pairs]
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        print(f"{title}: × {statistics.median(ratios):.2f} ({spread})")


with tempfile.TemporaryDirectory() as folder:
    archive = subprocess.check_output(["git", "archive", sys.argv[1]], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    for source in ROOT, folder:  # or one would start from source and the other from byte code
        packages = "commonwatt", "commonwatt_lab", "customer_agent", "utility_node"
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", *packages], cwd=source, check=True
        )
    for name in sys.argv[3:]:
        compare_results(folder, Path(name).absolute())
    if turns := int(sys.argv[2]) if len(sys.argv) > 2 else 5:
        compare_speed(folder, turns)
