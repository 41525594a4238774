"""Options, process handling and measurement shared by the *_rounds.py scripts (Linux).

A script runs itself again as a coordinator in a new process group, which is ended
when the run finishes, fails or times out. Exit status: 0 done, 124 timed out, else failed.

startup_s     launch of the coordinator until the first round is complete
round_ms_*    time between the ends of consecutive rounds, after the warm-up
total_pss_mb  PSS (MiB) of coordinator, broker and agents after the last round
"""

import argparse
import contextlib
import json
import math
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import job


def main(coordinator, **choices):
    """Run coordinator(args). Each keyword adds an option; its first choice is the default."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--agents", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--timeout", type=float, default=300, help="seconds for the whole run")
    parser.add_argument("--kill-at", type=int, metavar="ROUND", help="SIGKILL one agent then")
    parser.add_argument("--workdir", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--launched", type=float, help=argparse.SUPPRESS)
    for name, values in choices.items():
        parser.add_argument(f"--{name}", choices=values, default=values[0])
    args = parser.parse_args()
    if args.agents < 2 or args.rounds < 1:
        parser.error("needs at least 2 agents and 1 round")
    if args.workdir:
        coordinator(args)
    else:
        sys.exit(supervise(args.timeout))


def supervise(timeout):
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    with tempfile.TemporaryDirectory(prefix="peers_") as workdir:
        extra = ["--workdir", workdir, "--launched", str(time.monotonic())]
        child = subprocess.Popen([sys.executable, *sys.argv, *extra], start_new_session=True)
        try:
            status = child.wait(timeout)
        except subprocess.TimeoutExpired:
            print(f"timed out after {timeout:g} s", file=sys.stderr)
            return 124
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()
            for queue in Path("/dev/shm").glob(Path(workdir).name + "*"):  # HELICS ipc leftovers
                queue.unlink(missing_ok=True)
        result = Path(workdir, "result.json")
        if not result.exists():
            print(f"no result (coordinator exit status {status})", file=sys.stderr)
            return 1
        print(result.read_text())
        return 0


def start_agents(n, *extra):
    """Start `python SCRIPT agent I N EXTRA...` for I in 1..n."""
    for i in range(1, n + 1):
        subprocess.Popen([sys.executable, sys.argv[0], "agent", *map(str, (i, n, *extra))])


def start_mosquitto(workdir):
    """Start a private broker and return its port once it listens."""
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    if not program:
        sys.exit("mosquitto not found on PATH or in /usr/sbin")
    with socket.create_server((job.HOST, 0)) as probe:
        port = probe.getsockname()[1]
    config = workdir / "mosquitto.conf"
    config.write_text(
        f"listener {port} {job.HOST}\nallow_anonymous true\n"
        "set_tcp_nodelay true\npersistence false\nlog_type error\n"
    )
    broker = subprocess.Popen([program, "-c", config])
    while broker.poll() is None:
        with contextlib.suppress(ConnectionRefusedError):
            socket.create_connection((job.HOST, port)).close()
            return port
        time.sleep(0.005)
    sys.exit("mosquitto did not start")


def own_pids():
    """The processes of this run: the members of our process group."""
    for pid in (int(path.name) for path in Path("/proc").iterdir() if path.name.isdigit()):
        with contextlib.suppress(ProcessLookupError):
            if os.getpgid(pid) == os.getpgrp():
                yield pid


def pss_mb(pid):
    return int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("\nPss:")[1].split()[0]) / 1024


class Rounds:
    """The coordinator's state: holds g, times the rounds, checks and writes the result."""

    def __init__(self, peer, args):
        self.peer, self.args = peer, args
        self.g, self.ends, self.done = job.G0, [], False

    def complete(self, replies):
        assert len(replies) == self.args.agents
        self.g = job.update(self.g, replies)
        self.ends.append(time.monotonic())
        if len(self.ends) == self.args.kill_at:
            self.kill_one_agent()
        if len(self.ends) == job.WARMUP + self.args.rounds:
            self.done = True
            self.report()

    def kill_one_agent(self):
        pid = next(p for p in own_pids() if b"\0agent\0" in Path(f"/proc/{p}/cmdline").read_bytes())
        os.kill(pid, signal.SIGKILL)
        print(f"killed agent process {pid} after round {len(self.ends)}", file=sys.stderr)

    def report(self):
        expected = job.plain_loop(self.args.agents, len(self.ends))
        if self.g != expected:
            sys.exit(f"wrong result: g = {self.g!r}, the plain loop gives {expected!r}")
        print(f"final g = {self.g!r} equals the plain loop's", file=sys.stderr)
        ends = self.ends[job.WARMUP - 1 :]
        ms = sorted(1000 * (b - a) for a, b in pairwise(ends))
        Path(self.args.workdir, "result.json").write_text(
            json.dumps(
                {
                    "peer": self.peer,
                    "agents": self.args.agents,
                    "rounds": self.args.rounds,
                    "startup_s": round(self.ends[0] - self.args.launched, 3),
                    "round_ms_p50": round(ms[math.ceil(0.50 * len(ms)) - 1], 3),
                    "round_ms_p99": round(ms[math.ceil(0.99 * len(ms)) - 1], 3),
                    "total_pss_mb": round(sum(map(pss_mb, own_pids())), 1),
                }
            )
        )
