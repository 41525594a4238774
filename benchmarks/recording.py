"""What recording costs: python benchmarks/recording.py

Time: runs with and without a folder take turns, at N = 100. A round's own duration would hide work
done between rounds, so the clock runs from the 20th round's end to the last one's.
Memory: each process's RSS during one run of 100,000 rounds, traced.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import psutil

from commonwatt_lab import paper_example
from commonwatt_lab.runs.running import Setup, conduct

TURNS, WARM_UP = 7, 20
# A near tie, which best-response would need millions of rounds for.
ENDLESS = """dynamics = "best-response"
max_rounds = 101000
customers = [{valuation = "10*q"}, {valuation = "9.99999*q"}]
utility.cost = "g^2 + g"
"""


def round_ms(setup):
    ends = []
    scenario = replace(paper_example(100), dynamics="best-response", max_rounds=300)
    conduct(
        scenario, setup, lambda text: text.startswith("round") and ends.append(time.monotonic())
    )
    return 1000 * (ends[-1] - ends[WARM_UP]) / (len(ends) - 1 - WARM_UP)


def compare_times(folder):
    setups = {
        "nothing kept": Setup(),
        "--out": Setup(out=folder, overwrite=True),
        "--out --trace": Setup(out=folder, overwrite=True, trace=True),
    }
    turns = [{name: round_ms(setup) for name, setup in setups.items()} for _ in range(TURNS)]
    for name in setups:
        ratios = [turn[name] / turn["nothing kept"] for turn in turns]
        median_ms = statistics.median(turn[name] for turn in turns)
        spread = f"{min(ratios):.3f} to {max(ratios):.3f}"
        print(f"{name}: {median_ms:.2f} ms a round, × {statistics.median(ratios):.3f} ({spread})")


def follow_memory(folder):
    (folder / "endless.toml").write_text(ENDLESS)
    out = folder / "endless"
    command = [sys.executable, "-m", "commonwatt_lab", "run", folder / "endless.toml", "--trace"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*command, "--out", out], **quiet) as launcher:
        while not (out / "rounds.csv").exists() or not (out / "processes.json").exists():
            time.sleep(0.1)
        pids = json.loads((out / "processes.json").read_text())
        pids = {"launcher": launcher.pid, **pids.pop("customers"), **pids}
        with (out / "rounds.csv").open("rb") as rounds:
            seen = 0
            for mark in (5_000, 50_000, 100_000):
                while (seen := seen + rounds.read().count(b"\n")) < mark:
                    assert launcher.poll() is None, "the run ended early"
                    time.sleep(0.02)
                sizes = {name: psutil.Process(pid).memory_info().rss for name, pid in pids.items()}
                shown = ", ".join(f"{name} {size / 2**20:.1f}" for name, size in sizes.items())
                print(f"MiB at round {mark:,}: {shown}")


with tempfile.TemporaryDirectory() as name:
    compare_times(Path(name))
    follow_memory(Path(name))
