"""A whole run: launch it, follow it, and judge it against the reference."""

import asyncio
import logging
import os
import threading
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import NamedTuple

from commonwatt.economics.rules import Game
from commonwatt.errors import InputError, RunError, located, quoted
from commonwatt.protocol.topics import new_token
from commonwatt_lab.brokers.programs import choose_broker
from commonwatt_lab.launcher import launch
from commonwatt_lab.launcher.job import Job
from commonwatt_lab.launcher.watch import ShowStatus, Watch
from commonwatt_lab.reference.solution import CustomerError, solver_for
from commonwatt_lab.results import RunResult, failure_to_dict
from commonwatt_lab.run_folder import RunFolder
from commonwatt_lab.scenarios.scenario import Customer, Scenario, plain_valuation
from commonwatt_lab.scenarios.toml_file import ScenarioSource, as_scenario
from commonwatt_lab.verdict import judge
from utility_node.settings import public_settings

MAX_PROCESSES = 2000
_log = logging.getLogger("commonwatt")
OptionalPath = str | os.PathLike[str] | None


class Setup(NamedTuple):
    broker: str
    ca_file: OptionalPath
    out: OptionalPath
    overwrite: bool


def run(
    scenario: ScenarioSource,
    *,
    broker: str = "auto",
    ca_file: OptionalPath = None,
    out: OptionalPath = None,
    overwrite: bool = False,
    allow_python: bool = False,
) -> RunResult:
    """Negotiate a Scenario, or the file of one, over MQTT with one process per customer.

    `broker` is "auto", "embedded", "mosquitto" or a URL. `out` names a folder for the run's files.
    Raises InputError before anything starts, and RunError if the broker or the utility fails.
    A run that does not converge returns, with `converged` false. Needs no event loop, and
    minds none that is running.
    """
    return conduct(as_scenario(scenario, allow_python), Setup(broker, ca_file, out, overwrite))


async def run_async(
    scenario: ScenarioSource,
    *,
    broker: str = "auto",
    ca_file: OptionalPath = None,
    out: OptionalPath = None,
    overwrite: bool = False,
    allow_python: bool = False,
) -> RunResult:
    """As `run`, without blocking the event loop. Cancelling it stops the run's processes."""
    cancelled = threading.Event()
    loaded = await asyncio.to_thread(as_scenario, scenario, allow_python)
    setup = Setup(broker, ca_file, out, overwrite)
    work = asyncio.ensure_future(asyncio.to_thread(conduct, loaded, setup, cancelled=cancelled))
    try:
        return await asyncio.shield(work)
    except asyncio.CancelledError:
        cancelled.set()
        with suppress(Exception):
            await work
        raise


def conduct(
    scenario: Scenario,
    setup: Setup,
    show: ShowStatus = lambda _: None,
    cancelled: threading.Event | None = None,
) -> RunResult:
    check_process_count(len(scenario.customers))
    with located("broker"):
        choice = choose_broker(setup.broker, Path(setup.ca_file) if setup.ca_file else None)
    customers = _solvable_customers(scenario)
    settings = public_settings(**vars(scenario))
    job = Job(settings, new_token(), len(customers), choice, launch.START_METHOD)
    with ExitStack() as stack:
        folder = None
        if setup.out is not None:
            folder = stack.enter_context(closing(RunFolder(Path(setup.out), setup.overwrite)))
        watch = Watch([customer.id for customer in customers], folder, show)
        try:
            with launch.launched(job, customers) as processes:
                outcome = watch.follow(processes, cancelled or threading.Event())
            result = judge(scenario, outcome, watch, watch.broker_kind or str(choice))
        except (RunError, KeyboardInterrupt) as error:
            if folder:
                folder.write_result(failure_to_dict(str(error) or "the run was interrupted."))
            raise
        if folder:
            folder.write_result(result.to_dict())
    return result


def _solvable_customers(scenario: Scenario) -> list[Customer]:
    """Solves ahead of the run, so that no fault shows only when the result is judged."""
    customers = list(scenario.customers)
    while True:
        try:
            with solver_for(scenario, customers) as solver:
                solver.checked_optimum(solver.rule)
                if not all(map(plain_valuation, customers)):
                    for game in Game:
                        solver.outcome_in(game)
            return customers
        except CustomerError as error:
            customers.remove(error.customer)
            if not customers:
                raise RunError(f"no customer is left: {error}") from None
            _log.warning("customer %s failed: %s", quoted(error.customer.id), error)


def check_process_count(customers: int) -> None:
    if customers > MAX_PROCESSES:
        raise InputError(
            f"a run starts one process per customer, {MAX_PROCESSES:,} at most, and this scenario "
            f"has {customers:,}. Use fewer, or compute it with `commonwatt solve`."
        )
