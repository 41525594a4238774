"""Finds the market that an agent should join when it is told no broker."""

import os
import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from commonwatt.errors import InputError, RunError
from commonwatt.market_folder import MarketFolder
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.connection import Connection
from commonwatt_lab.live.folder import market_folder, not_running
from customer_agent.enrolment import enrol

USUAL_BROKER = BrokerAddress("127.0.0.1", 1883)
NAMED_WAIT_S, USUAL_WAIT_S = 120.0, 5.0
_INVITE = ["docker", "compose", "exec", "-T", "utility", "commonwatt", "invite"]


def find_market(named: Path | None) -> BrokerAddress:
    """The market in the `named` folder. Otherwise the one that `commonwatt serve` runs, that of
    the compose project in the working directory, or an open broker on the usual port."""
    folder = market_folder(named)
    if named:
        return await_login(folder)
    if address := enrol(folder) or _invitation_from_compose() or _await(folder, USUAL_WAIT_S):
        return address
    with suppress(RunError), Connection(USUAL_BROKER):
        return USUAL_BROKER
    raise RunError(
        "no market was found. Start one with `commonwatt serve`, or run this in the folder of a "
        "running `docker compose up`, or name a broker with --broker."
    )


def await_login(folder: MarketFolder) -> BrokerAddress:
    if address := _await(folder, NAMED_WAIT_S):
        return address
    raise not_running(folder)


def _await(folder: MarketFolder, seconds: float) -> BrokerAddress | None:
    deadline = time.monotonic() + seconds
    while (address := enrol(folder)) is None and time.monotonic() < deadline:
        time.sleep(0.2)
    return address


def _invitation_from_compose() -> BrokerAddress | None:
    in_project = Path("compose.yaml").exists() or "COMPOSE_FILE" in os.environ
    if not (in_project and shutil.which("docker")):
        return None
    with suppress(subprocess.SubprocessError, InputError):
        url = subprocess.check_output(
            _INVITE, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL, text=True, timeout=60
        )
        return BrokerAddress.parse(url)
    return None
