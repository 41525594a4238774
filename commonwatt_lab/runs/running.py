"""A whole run: launch it, follow it, and evaluate it against the reference."""

import asyncio
import logging
import os
import sys
import threading
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from commonwatt.economics.rules import Game
from commonwatt.errors import InputError, RunError, located, quoted
from commonwatt.market_folder import MarketFolder
from commonwatt.protocol.topics import new_token
from commonwatt.transport.address import BrokerAddress, OptionalPath, TlsFiles
from commonwatt.transport.emulation import Conditions
from commonwatt_lab.reference.solver import CustomerError, solver_for
from commonwatt_lab.results import RunResult, failure_to_dict, to_content
from commonwatt_lab.runs.bills import bill_columns, write_bills
from commonwatt_lab.runs.evaluation import SIMULATED, evaluate
from commonwatt_lab.runs.folder import (
    BILLS,
    INPUTS_LOG,
    PROCESSES,
    PROVENANCE,
    RESULT,
    RunFolder,
    about_broker,
    provenance_of,
)
from commonwatt_lab.runtime.brokers import choose_broker
from commonwatt_lab.runtime.launcher import launch
from commonwatt_lab.runtime.launcher.job import Job
from commonwatt_lab.runtime.launcher.launch import Pids, Watch
from commonwatt_lab.runtime.metrics import RunMetrics, ShowStatus
from commonwatt_lab.runtime.participant import participants_in
from commonwatt_lab.runtime.preflight import check_broker
from commonwatt_lab.runtime.simulation.simulating import Simulation, check_simulable
from commonwatt_lab.scenarios.customer import Customer, plain_valuation, python_files
from commonwatt_lab.scenarios.events import Action, timetable
from commonwatt_lab.scenarios.placement import check_process_count, has_loads, links_of
from commonwatt_lab.scenarios.scenario import Scenario, settings_of
from commonwatt_lab.scenarios.toml_file import ScenarioSource, as_scenario
from customer_agent.plugins.plugin import check_not_enclosing

_log = logging.getLogger("commonwatt")


class Setup(NamedTuple):
    """How a run is made, as against what is run: the arguments of `run`."""

    broker: str = "auto"
    tls_files: TlsFiles | None = None
    out: OptionalPath = None
    overwrite: bool = False
    simulated: bool = False
    trace: bool = False
    source: str | None = None  # the scenario's name, for the record
    records: MarketFolder | None = None  # where a dashboard can follow the run


def run(
    scenario: ScenarioSource,
    *,
    broker: str = "auto",
    ca_file: OptionalPath = None,
    cert_file: OptionalPath = None,
    key_file: OptionalPath = None,
    out: OptionalPath = None,
    overwrite: bool = False,
    allow_python: bool = False,
    simulated: bool = False,
    trace: bool = False,
) -> RunResult:
    """Negotiate a Scenario, or the file of one, over MQTT with one process per customer.

    `broker` is "auto", "embedded", "mosquitto" or a URL. For mqtts://, `ca_file` is the authority
    to trust, and `cert_file` and `key_file` are a client certificate. `out` names a folder for the
    run's files, and `trace` adds every customer's times in every round. `simulated` runs in
    virtual time.

    Raises InputError before anything starts, and RunError if the broker or the utility fails.
    A run that does not converge returns, with `converged` false. Needs no event loop, and
    minds none that is running.
    """
    tls_files = TlsFiles.of(ca_file, cert_file, key_file)
    setup = Setup(broker, tls_files, out, overwrite, simulated, trace, _name_of(scenario))
    return conduct(as_scenario(scenario, allow_python), setup)


async def run_async(
    scenario: ScenarioSource,
    *,
    broker: str = "auto",
    ca_file: OptionalPath = None,
    cert_file: OptionalPath = None,
    key_file: OptionalPath = None,
    out: OptionalPath = None,
    overwrite: bool = False,
    allow_python: bool = False,
    simulated: bool = False,
    trace: bool = False,
) -> RunResult:
    """As `run`, without blocking the event loop. Cancelling it stops the run's processes."""
    cancelled = threading.Event()
    loaded = await asyncio.to_thread(as_scenario, scenario, allow_python)
    tls_files = TlsFiles.of(ca_file, cert_file, key_file)
    setup = Setup(broker, tls_files, out, overwrite, simulated, trace, _name_of(scenario))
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
    """Make a run, for the API, the command line and studies alike."""
    choice = check_setup(scenario, setup)
    settings, customers = settings_of(scenario, bool(setup.trace)), _solvable_customers(scenario)
    inputs_log = None if setup.out is None else Path(setup.out, INPUTS_LOG).absolute()
    participants = participants_in(scenario, customers, setup.trace, inputs_log)
    members = {each.unit.name: each.unit.members for each in participants}
    concerned = {None, *members}  # a customer whose Python has failed is never started
    events = [each for each in timetable(scenario.events) if each.customer in concerned]
    cancelled = cancelled or threading.Event()
    broker = SIMULATED if choice is None else choice[0] if isinstance(choice, list) else str(choice)
    folder = None if setup.out is None else RunFolder(Path(setup.out), setup.overwrite, scenario)
    provenance = provenance_of(scenario, setup.source, bool(setup.simulated), bool(setup.trace))

    def write(name: str, content: dict[str, Any]) -> None:
        if folder:
            folder.write(name, content)

    def describe_run() -> None:
        if folder:
            about = about_broker(metrics.broker or broker)
            if python_files(scenario.customers):
                failed = bool(metrics.failures) or len(customers) < len(scenario.customers)
                about["python"] = {"failed": failed, "inputs": folder.take_python_inputs()}
            folder.write(PROVENANCE, provenance | about)

    with closing(RunMetrics(show)) as metrics:
        describe_run()
        try:
            out = folder.path if folder else None
            if choice is None:
                simulation = Simulation(settings, participants, events, metrics)
                outcome = simulation.run(out, scenario.seed, cancelled)
            else:
                job = Job(settings, new_token(), members, choice, launch.START_METHOD)
                if isinstance(choice, BrokerAddress):
                    check_broker(choice, metrics.warn)
                job = replace(job, events=events, out=out, records=setup.records)
                watch = Watch(job, metrics, Pids(members, partial(write, PROCESSES)))
                with launch.launched(job, participants) as processes:
                    outcome = watch.follow(processes, cancelled)
            if unreached := [each.round for each in events if each.round > metrics.rounds]:
                _log.warning(
                    "the run ended before round %s, so later events did not happen.", unreached[0]
                )
            if outcome is None:
                remedy = "Check the broker and any [network] and [[events]], and run again."
                remedy = next(iter(metrics.failures), remedy)
                raise RunError(f"every customer failed, left or fell silent. {remedy}")
            result, today = evaluate(scenario, outcome, metrics, metrics.broker or broker)
        except (RunError, KeyboardInterrupt) as error:
            write(RESULT, failure_to_dict(str(error) or "the run was interrupted."))
            raise
        finally:
            describe_run()  # `auto` may have fallen back to another broker
    if folder and result.billed:
        write_bills(folder.path / BILLS, bill_columns(result, today), RunError)
    write(RESULT, to_content(result))
    return result


def check_setup(scenario: Scenario, setup: Setup) -> list[str] | BrokerAddress | None:
    """Refuse a setup that cannot work. Gives the broker to use, or None for a simulation."""
    for path in python_files(scenario.customers):
        check_not_enclosing(path)
    if setup.trace and setup.out is None:
        raise InputError("a trace is a file in the run's folder. Name one with --out.")
    if setup.simulated:
        if setup.broker != "auto":
            raise InputError("a simulation uses no broker. Leave out --broker or --simulated.")
        check_simulable(
            settings_of(scenario),
            links_of(scenario).values() or [Conditions()],
            bool(scenario.events),
        )
        return None
    check_process_count(scenario)
    with located("broker"):
        choice = choose_broker(setup.broker, setup.tls_files)
    actions = {event["do"] for event in scenario.events}
    if Action.RESTART_BROKER in actions and isinstance(choice, BrokerAddress):
        raise InputError(
            "events: only a broker of the run's own can be restarted. Leave out the URL."
        )
    if Action.FREEZE in actions and sys.platform == "win32":
        raise InputError("events: Windows cannot freeze a process. Use --simulated.")
    return choice


def _name_of(source: ScenarioSource) -> str | None:
    return None if isinstance(source, Scenario) else os.fspath(source)


def _solvable_customers(scenario: Scenario) -> list[Customer]:
    """Solves ahead of the run, so that no fault shows only when the result is judged."""
    customers = list(scenario.customers)
    if has_loads(scenario):  # that would take as long as the run, and their checks are made
        return customers
    while True:
        try:
            with solver_for(scenario, customers) as solver:
                solver.checked_optimum(solver.rule)
                if not all(map(plain_valuation, customers)):
                    for game in Game:
                        solver.outcome_in(game)
            return customers
        except CustomerError as error:
            customers = [each for each in customers if each.id != error.customer_id]
            if not (customers or scenario.populations):
                raise RunError(f"no customer is left: {error}") from None
            _log.warning("customer %s failed: %s", quoted(error.customer_id), error)
