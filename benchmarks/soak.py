"""A live market of 100 under churn: python benchmarks/soak.py [MINUTES] [BROKER]

Ninety customers stay throughout. Ten agents come, leave, crash and freeze, each under a new id.
Every lasting process is measured after a third of the time and at the end, and every settlement is
checked.
"""

import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from urllib.request import urlopen

import psutil

MINUTES = float(sys.argv[1]) if len(sys.argv) > 1 else 15
BROKER = sys.argv[2] if len(sys.argv) > 2 else "auto"
COMMAND = [sys.executable, "-m", "commonwatt_lab"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
dice, slopes = random.Random(0), {}


def valuation_for(name):
    slopes[name] = round(dice.uniform(10, 11), 3)
    return f"{slopes[name]}*q - 50*q^2"


def check(settlement):
    """slope − 100q = 2g + 1, for all."""
    customers = settlement["customers"]
    g = sum(slopes[each["id"]] - 1 for each in customers) / (100 + 2 * len(customers))
    for each in customers:
        assert abs(each["q"] - (slopes[each["id"]] - 1 - 2 * g) / 100) < 1e-8, settlement["number"]


def measure(server, folder):
    pids = json.loads((folder / "processes.json").read_text())
    roles = {"lab": [server.pid], "supervisor": [psutil.Process(pids["utility"]).ppid()]}
    roles |= {"broker": [pids["broker"]], "utility": [pids["utility"]]}
    roles["customers"] = list(pids["customers"].values())
    processes = {role: list(map(psutil.Process, each)) for role, each in roles.items()}
    return {
        role: [(p.memory_info().rss / 2**20, p.num_fds()) for p in each]
        for role, each in processes.items()
    }


def end(process):
    process.kill()
    process.wait()


def soak(folder, stack):
    homes = "".join(f"home-{n},{valuation_for(f'home-{n}')}\n" for n in range(90))
    (folder / "homes.csv").write_text("id,valuation\n" + homes)
    (folder / "soak.toml").write_text(
        'dynamics = "probe"\ncustomers_file = "homes.csv"\nutility.cost = "g^2 + g"'
    )
    log = stack.enter_context((folder / "log").open("w"))
    flags = ["--broker", BROKER, "--dashboard-port", "0"]
    server = subprocess.Popen([*COMMAND, "serve", folder / "soak.toml", *flags], stdout=log)
    stack.callback(server.wait)
    stack.callback(server.terminate)
    while "settled" not in (said := (folder / "log").read_text()):
        assert server.poll() is None
        time.sleep(0.5)
    agents, frozen = [], []
    stack.callback(lambda: [end(each) for each in agents + frozen])
    began, early = time.monotonic(), None
    while (elapsed := time.monotonic() - began) < 60 * MINUTES:
        name = f"guest-{len(slopes)}"
        own = ["--id", name, "--valuation", valuation_for(name)]
        agents.append(subprocess.Popen([*COMMAND, "agent", *own], **QUIET))
        if len(agents) > 10:
            victim = agents.pop(dice.randrange(5))
            if (
                fate := dice.choices([signal.SIGTERM, signal.SIGKILL, signal.SIGSTOP], [10, 10, 1])[
                    0
                ]
            ) == signal.SIGSTOP:
                frozen.append(victim)
            victim.send_signal(fate)
        while len(frozen) > 1:
            end(frozen.pop(0))
        urlopen(f"{said.split()[1]}/api/state").close()  # as an open dashboard would
        time.sleep(2)
        if early is None and elapsed > 20 * MINUTES:
            early = measure(server, folder)
    for role, late in measure(server, folder).items():
        growth = [(b[0] - a[0], b[1] - a[1]) for a, b in zip(early[role], late, strict=True)]
        mib, descriptors = map(max, zip(*growth, strict=True))
        print(f"{role}: {max(late)[0]:.1f} MiB; grew by {mib:.2f} MiB, {descriptors} descriptors")
    settlements = sorted((folder / "results/settlements").glob("*.json"))
    for path in settlements:
        check(json.loads(path.read_text()))
    assert "'home-" not in "".join(line for line in (folder / "log").open() if " left" in line)
    print(f"{len(slopes) - 90} agents came; all {len(settlements)} settlements are equilibria")


with tempfile.TemporaryDirectory() as name, ExitStack() as processes:
    os.environ["COMMONWATT_DIR"] = name
    soak(Path(name), processes)
