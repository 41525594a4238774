"""This version beside an earlier one: its size, its results, and a round, start-up and memory.

python benchmarks/compare_release.py COMMIT [TURNS] [SCENARIO ...]
"""

import json
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np
from measuring import COMMAND, PACKAGES, ROOT, earlier_version, measure_run

FIGURES = {"round_ms_p50": "round, ms", "startup_s": "start-up, s", "total_pss_mb": "PSS, MiB"}


# The files with a function that is called more often when a simulated run has more rounds.
ROUND_PATH = """
import collections, dataclasses, os, sys
from commonwatt_lab import paper_example, run
def calls(rounds):
    counts = collections.Counter()
    def count(frame, event, _):
        counts[os.path.relpath(frame.f_code.co_filename)] += event == "call"
    scenario = dataclasses.replace(paper_example(50), max_rounds=rounds)
    sys.setprofile(count)
    run(scenario, simulated=True)
    sys.setprofile(None)
    return counts
_, fewer, more = calls(20), calls(20), calls(60)
print(*(name for name in sorted(more) if more[name] - fewer[name] >= 40 and name[0] not in ".<"))
"""


def print_size(name, source):
    files = [path for package in PACKAGES for path in Path(source, package).rglob("*.py")]
    lines = sum(len(path.read_bytes().splitlines()) for path in files)
    modules = sum(path.name != "__init__.py" for path in files)
    path = subprocess.check_output([sys.executable, "-c", ROUND_PATH], cwd=source, text=True)
    in_nodes = [each for each in path.split() if not each.startswith("commonwatt_lab")]
    print(f"{name}: {lines:,} lines in {modules} modules. A round runs code of {len(in_nodes)}:")
    print(" ", *in_nodes)


def simulated(source, scenario, *flags):
    command = [*COMMAND, "run", scenario, "--simulated", "--allow-python", "--json", *flags]
    return json.loads(subprocess.run(command, cwd=source, capture_output=True, check=False).stdout)


def compare_results(earlier, scenario):
    old = simulated(earlier, scenario)
    new = simulated(ROOT, scenario, "--dynamics", old.get("dynamics", "probe"))  # with no momentum
    if "rounds" not in new or "rounds" not in old:
        print(f"{scenario.name}: refused by", "both" if new.keys() == old.keys() else "one")
        return
    demands = [np.array([each["q"] for each in result["customers"]]) for result in (new, old)]
    gap = abs(demands[0] - demands[1]).max()
    print(f"{scenario.name}: {new['rounds']} and {old['rounds']} rounds; demands differ by {gap:g}")


def compare_speed(earlier, turns):
    flags = "--customers", 100, "--max-rounds", 400, "--broker", "mosquitto"
    flags += "--dynamics", "best-response"
    pairs = [
        [measure_run(*flags, pss_at=350, source=source) for source in (ROOT, earlier)]
        for _ in range(turns)
    ]
    for key, title in FIGURES.items():
        ratios = [new[key] / old[key] for new, old in pairs]
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        print(f"{title}: × {statistics.median(ratios):.2f} ({spread})")


with earlier_version(sys.argv[1]) as folder:
    print_size("now", ROOT)
    print_size(sys.argv[1], folder)
    for name in sys.argv[3:]:
        compare_results(folder, Path(name).absolute())
    if turns := int(sys.argv[2]) if len(sys.argv) > 2 else 5:
        compare_speed(folder, turns)
