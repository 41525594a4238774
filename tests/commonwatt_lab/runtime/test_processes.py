"""However a run ends, it leaves no process and no private file behind."""

import asyncio
import json
import os
import re
import signal
import socket
import time
from contextlib import suppress

import psutil
import pytest
from support import is_alive, read_table, wait_for, write_scenario

from commonwatt_lab import run_async
from commonwatt_lab.runtime.brokers import find_program

ENDLESS = {"high": "10*q", "low": "9.99999999*q"}  # a near tie takes about a billion rounds


class EndlessRun:
    def __init__(self, start, folder, broker="auto", drop_after_s=10):
        self.scratch, self.out = folder / "scratch", folder / "out"
        self.scratch.mkdir()
        scenario = write_scenario(folder, ENDLESS, max_rounds=10**9, drop_after_s=drop_after_s)
        self.launcher = start(
            *("run", scenario, "--broker", broker, "--out", self.out, "--json"),
            env={"TMPDIR": str(self.scratch)},
            start_new_session=True,
        )
        self.pids = await_rounds(self.out)
        self.processes = psutil.Process(self.launcher.pid).children(recursive=True)
        assert len(self.processes) == 5  # supervisor, broker, utility, two customers

    def current_pids(self):
        return json.loads((self.out / "processes.json").read_text())

    def rounds(self):
        return (self.out / "rounds.csv").read_text().count("\n") - 1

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


@pytest.mark.slow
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


def test_killed_supervisor_fails_the_run(start, tmp_path):
    run = EndlessRun(start, tmp_path)
    os.kill(psutil.Process(run.pids["utility"]).ppid(), signal.SIGKILL)
    status, result = run.finish()
    assert status == 1
    assert "nodes stopped" in result["failure"]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_others_settle_without_a_lost_customer(start, tmp_path, broker, number):
    run = EndlessRun(start, tmp_path, broker, drop_after_s=3)
    os.kill(run.pids["customers"]["low"], number)
    status, result = run.finish()
    assert (status, result["departed"]) == (0, ["low"])
    assert [(each["id"], each["q"]) for each in result["customers"]] == [
        ("high", pytest.approx(4.5))
    ]
    if number == signal.SIGSTOP:
        said = run.launcher.err
        assert said.index("no answer yet from 'low'") < said.index(
            "'low' left: it was silent for 3 s"
        )


@pytest.mark.slow
def test_run_restarts_its_broker_and_its_utility(start, tmp_path, broker):
    run = EndlessRun(start, tmp_path, broker)
    for victim, number in [("broker", 9), ("utility", 9), ("broker", 15), ("utility", 15)]:
        old = run.current_pids()[victim]
        os.kill(old, number)
        wait_for(lambda: run.current_pids()[victim] != old)  # noqa: B023
        rounds = run.rounds()
        wait_for(lambda: run.rounds() > rounds + 20)  # noqa: B023
    run.processes = psutil.Process(run.launcher.pid).children(recursive=True)
    assert " left" not in run.launcher.err
    os.kill(run.pids["customers"]["low"], signal.SIGTERM)
    status, result = run.finish()
    assert (status, result["departed"], result["g"]) == (0, ["low"], pytest.approx(4.5))
    assert list(read_table(run.out / "rounds.csv")["round"]) == list(range(1, run.rounds() + 1))
    events = read_table(run.out / "events.csv").event
    assert list(events[events != "slow"]) == ["broker-back", "utility-back"] * 2 + ["left"]


@pytest.mark.slow
def test_frozen_broker_gets_nobody_dropped(start, tmp_path, broker):
    run = EndlessRun(start, tmp_path, broker, drop_after_s=2)
    os.kill(run.pids["broker"], signal.SIGSTOP)
    time.sleep(3)  # the outage itself, and no wait for anything
    rounds = run.rounds()
    os.kill(run.pids["broker"], signal.SIGCONT)
    wait_for(lambda: run.rounds() > rounds + 20)
    assert "the broker is back" in run.launcher.err
    assert " left" not in run.launcher.err


@pytest.mark.slow
def test_broker_whose_port_is_taken_meanwhile_ends_the_run(start, tmp_path):
    run = EndlessRun(start, tmp_path, "mosquitto" if find_program("mosquitto") else "embedded")
    broker = psutil.Process(run.pids["broker"])
    ports = {each.laddr.port for each in broker.net_connections() if each.status == "ESTABLISHED"}
    supervisor = broker.parent()
    supervisor.suspend()
    broker.kill()
    wait_for(lambda: not is_alive(broker))
    with wait_for(lambda: listener_on(*ports)):
        supervisor.resume()
        status, result = run.finish()
    assert status == 1
    assert re.search("keeps stopping .* taken the broker's port", result["failure"])


def listener_on(port):
    with suppress(OSError):
        return socket.create_server(("127.0.0.1", port))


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
