"""Rounds, start-up and memory at N = 100, in turns with the peers and the floor.

    python benchmarks/compare_peers.py [TURNS] [PEERS_PYTHON]

The peers' scripts are in benchmarks/peers, and PEERS_PYTHON is the absolute path of an interpreter
with their requirements. Without it, only the floor runs beside commonwatt.
"""

import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

from measuring import COMMAND, measure_run

TURNS = int(sys.argv[1]) if len(sys.argv) > 1 else 5
PEERS = Path(__file__).parent / "peers"
SCRIPTS = {
    "floor": ["floor_rounds.py"],
    "mango over MQTT": ["mango_rounds.py", "--transport", "mqtt"],
    "mango over TCP": ["mango_rounds.py", "--transport", "tcp"],
    "HELICS": ["helics_rounds.py"],
    "mosaik": ["mosaik_rounds.py"],
}
FIGURES = {"round_ms_p50": "round, ms", "startup_s": "start-up, s", "total_pss_mb": "PSS, MiB"}
EMPTY_TYPER = "import typer\napp = typer.Typer()\napp.command()(lambda: None)\napp()"


def ours(broker):
    flags = "--customers", 100, "--dynamics", "best-response", "--max-rounds", 400
    return measure_run(*flags, "--broker", broker, pss_at=350)


def theirs(script):
    python = sys.argv[2] if len(sys.argv) > 2 else sys.executable
    command = [python, *script, "--agents", "100", "--rounds", "200"]
    return json.loads(subprocess.check_output(command, cwd=PEERS, stderr=subprocess.DEVNULL))


def one_turn(names):
    """Ours runs before each peer, so that each ratio is of neighbours in time."""
    pairs = {name: (ours("mosquitto"), theirs(SCRIPTS[name])) for name in names}
    return pairs | {"embedded broker": (ours("mosquitto"), ours("embedded"))}


def seconds(command):
    began = time.monotonic()
    subprocess.run([*command, "--help"], check=True, stdout=subprocess.DEVNULL)
    return time.monotonic() - began


names = list(SCRIPTS) if len(sys.argv) > 2 else ["floor"]
turns = [one_turn(names) for _ in range(TURNS)]
for name in turns[0]:
    print(f"against {name}")
    for key, title in FIGURES.items():
        pairs = [(own[key], other[key]) for own, other in (turn[name] for turn in turns)]
        ratios, (own, other) = (
            [a / b for a, b in pairs],
            map(statistics.median, zip(*pairs, strict=True)),
        )
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        print(f"  {title}: {own:.1f} and {other:.1f}; × {statistics.median(ratios):.3f} ({spread})")
ratios = [seconds(COMMAND) / seconds([sys.executable, "-c", EMPTY_TYPER]) for _ in range(21)]
print(f"--help against an empty typer program: × {statistics.median(ratios):.2f}")
