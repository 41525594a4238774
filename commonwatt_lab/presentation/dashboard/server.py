"""Serves the page from a thread, for the length of a block."""

import os
import socket
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import uvicorn
from starlette.types import ASGIApp

from commonwatt.errors import InputError, RunError
from commonwatt.market_folder import MarketFolder
from commonwatt_lab.presentation.dashboard.app import make_app
from commonwatt_lab.presentation.dashboard.guard import Guard, neighbours
from commonwatt_lab.presentation.dashboard.guests import Guests
from commonwatt_lab.presentation.dashboard.view import MarketView
from commonwatt_lab.runs.running import Setup
from commonwatt_lab.scenarios.scenario import Scenario, settings_of
from utility_node.service import write_terms

USUAL_PORT = 8050
_LOOPBACK = "127.0.0.1"


@contextmanager
def live_dashboard(
    folder: MarketFolder, port: int | None, scenario: Scenario | None, in_container: bool = False
) -> Iterator[str]:
    """Gives its URL. In a container it is compose that keeps the port to the host's loopback."""
    with closing(Guests(folder)) as guests:
        app = make_app(MarketView(folder, folder.results, scenario), folder, guests)
        guarded = Guard(app, neighbours() if in_container else lambda _: False)
        with _serving(guarded, "0.0.0.0" if in_container else _LOOPBACK, port) as url:
            yield url


@contextmanager
def run_dashboard(
    scenario: Scenario, setup: Setup, port: int | None, tell: Callable[[str], None]
) -> Iterator[Setup]:
    """Gives the setup with which the run will show on the page."""
    if setup.simulated:
        raise InputError(
            "a simulation has no live market to show. Use --out, and `commonwatt report` after it."
        )
    with tempfile.TemporaryDirectory(prefix="commonwatt-") as name:
        folder = MarketFolder(Path(name))
        write_terms(folder, settings_of(scenario))
        view = MarketView(folder, Path(setup.out or folder.results), scenario)
        with _serving(Guard(make_app(view, folder, None), lambda _: False), _LOOPBACK, port) as url:
            tell(f"dashboard: {url}")
            yield setup._replace(records=folder)


@contextmanager
def _serving(app: ASGIApp, host: str, port: int | None) -> Iterator[str]:
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="error",
        lifespan="off",
        ws="none",
        proxy_headers=False,  # or a caller could name any address as its own
        timeout_graceful_shutdown=1,
    )
    server = uvicorn.Server(config)
    with _listen(host, port) as listener:
        url = f"http://{_LOOPBACK}:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield url
        finally:
            server.should_exit = True
            thread.join(5)


def _listen(host: str, port: int | None) -> socket.socket:
    if port is None:
        with suppress(OSError):
            return socket.create_server((host, USUAL_PORT))
    try:
        return socket.create_server((host, port or 0))
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise RunError(
            f"the dashboard cannot use port {port}: {cause}. Name another with --dashboard-port."
        ) from None
