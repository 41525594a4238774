"""However a run ends, it leaves no process and no private file behind."""

import asyncio
import json
import os
import signal

import psutil
import pytest
from support import is_alive, wait_for, write_scenario

from commonwatt_lab import run_async

ENDLESS = {"high": "10*q", "low": "9.99999999*q"}  # a near tie takes about a billion rounds


class EndlessRun:
    def __init__(self, start, folder, broker="auto"):
        self.scratch, self.out = folder / "scratch", folder / "out"
        self.scratch.mkdir()
        scenario = write_scenario(folder, ENDLESS, max_rounds=10**9)
        self.launcher = start(
            *("run", scenario, "--broker", broker, "--out", self.out, "--json"),
            env={"TMPDIR": str(self.scratch)},
            start_new_session=True,
        )
        self.pids = await_rounds(self.out)
        self.processes = psutil.Process(self.launcher.pid).children(recursive=True)
        assert len(self.processes) == 5  # warden, broker, utility, two customers

    def finish(self):
        status = self.launcher.wait(60)
        assert not any(map(is_alive, self.processes))
        assert not list(self.scratch.iterdir())
        assert "Traceback" not in self.launcher.err
        result = json.loads(self.launcher.out)
        assert json.loads((self.out / "result.json").read_text())["converged"] == (status == 0)
        return status, result


def await_rounds(out):
    rounds = out / "rounds.csv"
    wait_for(lambda: rounds.exists() and rounds.read_text().count("\n") > 3)
    return json.loads((out / "processes.json").read_text())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_interrupted_launcher(start, tmp_path, broker, number):
    run = EndlessRun(start, tmp_path, broker)
    os.killpg(run.launcher.pid, number)
    assert run.finish()[0] == 130


def test_killed_launcher(start, tmp_path, broker):
    run = EndlessRun(start, tmp_path, broker)
    os.killpg(run.launcher.pid, signal.SIGKILL)
    wait_for(lambda: not any(map(is_alive, run.processes)))
    assert not list(run.scratch.iterdir())


@pytest.mark.parametrize("victim", ["broker", "utility", "warden"])
def test_killed_service_fails_the_run(start, tmp_path, victim):
    run = EndlessRun(start, tmp_path)
    pids = {**run.pids, "warden": psutil.Process(run.pids["utility"]).ppid()}
    os.kill(pids[victim], signal.SIGKILL)
    status, result = run.finish()
    assert status == 1
    assert f"{'nodes' if victim == 'warden' else victim} stopped" in result["failure"]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_others_settle_without_a_lost_customer(start, tmp_path, number):
    run = EndlessRun(start, tmp_path)
    os.kill(run.pids["customers"]["low"], number)
    status, result = run.finish()
    assert (status, result["departed"]) == (0, ["low"])
    assert [(each["id"], each["q"]) for each in result["customers"]] == [
        ("high", pytest.approx(4.5))
    ]


def test_broker_listens_on_loopback_only(start, tmp_path, broker):
    run = EndlessRun(start, tmp_path, broker)
    sockets = psutil.Process(run.pids["broker"]).net_connections()
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


async def test_cancelled_task(tmp_path):
    scenario = write_scenario(tmp_path, ENDLESS, max_rounds=10**9)
    task = asyncio.create_task(run_async(scenario, out=tmp_path / "out"))
    await asyncio.to_thread(await_rounds, tmp_path / "out")
    processes = psutil.Process().children(recursive=True)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert len(processes) >= 5
    assert not any(map(is_alive, processes))
