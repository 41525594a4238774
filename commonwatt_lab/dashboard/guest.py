"""One agent that the page has started. Run as a module; see guests.py."""

import json
import os
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

import typer

from commonwatt.market_folder import MarketFolder
from commonwatt.protocol.topics import DEFAULT_MARKET, Topics, new_seat
from commonwatt.transport.line import Manner
from commonwatt_lab.cli.terminal import reporting_errors
from commonwatt_lab.live.agent import Agent
from commonwatt_lab.live.discovery import NAMED_WAIT_S, await_login
from commonwatt_lab.scenarios.customer import Customer


def _stop_at_end_of_input() -> None:
    with suppress(OSError):
        os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)


def main() -> None:
    with reporting_errors(), suppress(KeyboardInterrupt):
        brief = json.loads(sys.stdin.buffer.readline())
        threading.Thread(target=_stop_at_end_of_input, daemon=True).start()
        with Agent(Customer(**brief["customer"])) as agent:
            address = await_login(MarketFolder(Path(brief["folder"])))
            agent.take_part(
                Topics(DEFAULT_MARKET, new_seat(address.login)),
                address,
                Manner(brief["qos"], NAMED_WAIT_S),
            )


if __name__ == "__main__":
    typer.run(main)
