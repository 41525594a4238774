"""From injecting an agent to its bill, among 100 customers, beside an earlier version.

python benchmarks/injection.py COMMIT [TURNS]
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measuring import COMMAND, ROOT, earlier_version

HOMES = """utility.cost = "g^2 + g"
[[populations]]
name = "home"
count = 100
valuation = "alpha*log(1+q)"
parameters.alpha = "spread(10, 11)"
"""


def await_line(process, start):
    if not any(line.startswith(start) for line in process.stdout):
        raise SystemExit(f"{process.args} ended early")


def seconds_to_bill(source):
    options = {"cwd": source, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with tempfile.TemporaryDirectory() as folder:
        (scenario := Path(folder, "homes.toml")).write_text(HOMES)
        serve = [*COMMAND, "serve", scenario, "--dir", folder, "--no-dashboard"]
        with subprocess.Popen(serve, **options) as market:
            await_line(market, "negotiating with 100")
            await_line(market, "settled in")
            began = time.monotonic()
            inject = [*COMMAND, "agent", "--dir", folder, "--valuation", "10.5*log(1+q)"]
            with subprocess.Popen(inject, **options) as agent:
                await_line(agent, "settled:")
                took_s = time.monotonic() - began
                agent.terminate()
            market.terminate()
    return took_s


with earlier_version(sys.argv[1]) as earlier:
    turns = int(sys.argv[2]) if len(sys.argv) > 2 else 5
    pairs = [(seconds_to_bill(ROOT), seconds_to_bill(earlier)) for _ in range(turns)]
ratios = [new / old for new, old in pairs]
print("seconds:", *(f"{statistics.median(each):.1f}" for each in zip(*pairs, strict=True)))
print(f"× {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")
