"""Measures one real `commonwatt run`, with logins and recording, as the peers' harness does."""

import csv
import json
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1].absolute()
PACKAGES = "commonwatt", "commonwatt_lab", "customer_agent", "utility_node"
COMMAND = [sys.executable, "-m", "commonwatt_lab"]


def total_pss_mib(root):
    total = 0
    for process in [root, *root.children(recursive=True)]:
        with suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total / 2**20


@contextmanager
def earlier_version(commit):
    """Its folder. Both versions are compiled, or one would start from source."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for source in ROOT, folder:
            subprocess.check_call([sys.executable, "-m", "compileall", "-q", *PACKAGES], cwd=source)
        yield folder


def rounds_in(path):
    with suppress(FileNotFoundError):
        return path.read_bytes().count(b"\n") - 1
    return 0


def measure_run(*arguments, pss_at=None, source=None):
    """Memory is that of all processes after round `pss_at` or, with none, its peak over the run.

    A round is the time between the ends of two rounds. Start-up is from launch to the first's end.
    `source` is the folder of another version to run.
    """
    with tempfile.TemporaryDirectory() as name:
        out, began = Path(name), time.monotonic()
        command = [*COMMAND, "run", *map(str, arguments), "--out", out]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with psutil.Popen(command, cwd=source, **quiet) as run:
            startup_s = pss = 0
            while run.poll() is None:
                if not startup_s and rounds_in(out / "rounds.csv") > 0:
                    startup_s = time.monotonic() - began
                if pss_at is None or (not pss and rounds_in(out / "rounds.csv") >= pss_at):
                    with suppress(psutil.Error):
                        pss = max(pss, total_pss_mib(run))
                time.sleep(0.1 if startup_s else 0.01)
        total_s, result = time.monotonic() - began, json.loads((out / "result.json").read_text())
        assert "rounds" in result, result["failure"]
        with (out / "rounds.csv").open() as file:
            ends = [float(row["elapsed_ms"]) for row in csv.DictReader(file)]
    gaps = [later - earlier for earlier, later in pairwise(ends)]
    figures = {"round_ms_p50": statistics.median(gaps), "startup_s": startup_s, "total_s": total_s}
    return result | figures | {"total_pss_mb": pss}
