"""Real commands, real brokers, and waiting on conditions."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from commonwatt_lab.brokers.local import free_port
from commonwatt_lab.brokers.programs import find_program

ROOT = Path(__file__).parents[1]
REAL_HOMES = ROOT.parent / "shared" / "scenarios" / "real-homes.toml"
COMMAND = [sys.executable, "-m", "commonwatt_lab"]

needs_real_homes = pytest.mark.skipif(
    not REAL_HOMES.exists(), reason="the real homes are outside data, expected in ../shared"
)
needs_mosquitto = pytest.mark.skipif(
    not find_program("mosquitto"), reason="Mosquitto is not installed"
)
BROKERS = ["embedded", pytest.param("mosquitto", marks=needs_mosquitto)]


def commonwatt(*arguments, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, encoding="utf-8", **options
    )
    assert "Traceback" not in done.stderr
    return done


def commonwatt_json(*arguments, status=0, **options):
    done = commonwatt(*arguments, "--json", **options)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def write_scenario(folder, valuations, cost="g^2 + g", **settings):
    """`valuations` maps ids to expressions."""
    lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    lines += ["[utility]", f'cost = "{cost}"']
    for name, valuation in valuations.items():
        name = json.dumps(name, ensure_ascii=False)
        lines += ["[[customers]]", f"id = {name}", f'valuation = "{valuation}"']
    path = folder / "scenario.toml"
    path.write_text("\n".join(lines), encoding="utf-8")
    return path


class Background(subprocess.Popen):
    def __init__(self, stem, arguments, command=COMMAND, env=None, **options):
        self._files = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._files[0].open("wb") as out, self._files[1].open("wb") as err:
            super().__init__(
                [*command, *map(str, arguments)],
                stdout=out,
                stderr=err,
                env={**os.environ, **(env or {})},
                **options,
            )

    @property
    def out(self):
        return self._files[0].read_text(encoding="utf-8")

    @property
    def err(self):
        return self._files[1].read_text(encoding="utf-8")


class OpenBroker:
    def __init__(self, kind, folder):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        configuration = {
            "mosquitto": f"listener {self.port} 127.0.0.1\nallow_anonymous true\n"
            "set_tcp_nodelay true\n",
            "embedded": 'server_name: test\nlisten: "127.0.0.1:-1"\njetstream {store_dir: store}\n'
            f'mqtt {{listen: "127.0.0.1:{self.port}"}}\n',
        }
        (folder / "open.conf").write_text(configuration[kind])
        self._process = subprocess.Popen(
            [find_program(kind), "-c", "open.conf"], cwd=folder, stderr=subprocess.DEVNULL
        )
        wait_for(self._listens)

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        self._process.kill()
        self._process.wait()
