"""Times a simulated study with one job and with two, in turns.

python benchmarks/jobs.py [PAIRS [REPEATS]]
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measuring import COMMAND

STUDY = """[set]
network = {delay_ms = 5, jitter_ms = 2}
[sweep]
customers = [20, 50]
network.loss = [0, 0.1]
"""


def timed(jobs):
    with tempfile.TemporaryDirectory() as out:
        (file := Path(out, "study.toml")).write_text(
            f"repeats = {sys.argv[2] if sys.argv[2:] else 40}\n{STUDY}"
        )
        began = time.monotonic()
        command = [*COMMAND, "study", file, "--simulated", "--jobs", str(jobs), "--out", out]
        subprocess.run(command, check=True, capture_output=True)
        return time.monotonic() - began, Path(out, "results.csv").read_bytes()


ratios = []
for _ in range(int(sys.argv[1]) if sys.argv[1:] else 5):
    (one, table), (two, same) = timed(1), timed(2)
    assert table == same
    ratios.append(one / two)
    print(f"{one:.1f} s with one job, {two:.1f} s with two: {one / two:.2f} times as fast")
print(f"median {statistics.median(ratios):.2f}")
