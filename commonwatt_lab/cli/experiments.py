"""`commonwatt run` and `commonwatt solve`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from commonwatt.errors import InputError, located
from commonwatt.files import to_json
from commonwatt_lab.cli import options
from commonwatt_lab.cli.terminal import FAILED, counted, progress_line, reporting_errors, tell

if TYPE_CHECKING:
    from commonwatt_lab.scenarios.scenario import Scenario

ScenarioArgument = Annotated[
    Path | None,
    typer.Argument(
        help="A scenario's TOML file. Without one, the paper's Example 2.", metavar="SCENARIO"
    ),
]
CustomersOption = Annotated[
    int | None, typer.Option(help="How many customers Example 2 has (10).", metavar="N")
]


def run(
    scenario: ScenarioArgument = None,
    customers: CustomersOption = None,
    game: options.GameOption = None,
    incentive: options.IncentiveOption = None,
    dynamics: options.DynamicsOption = None,
    tolerance: options.ToleranceOption = None,
    max_rounds: options.MaxRoundsOption = None,
    broker: Annotated[str, typer.Option(help="auto, embedded, mosquitto, or a URL.")] = "auto",
    ca_file: options.CaFileOption = None,
    out: Annotated[
        Path | None, typer.Option(help="Keep the run's files in this folder.", metavar="DIR")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier run in that folder.")
    ] = False,
    allow_python: options.AllowPythonOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Start a broker, the utility and a process per customer; negotiate; report."""
    with reporting_errors(as_json):
        from commonwatt_lab.cli.summary import print_run
        from commonwatt_lab.running import Setup, check_process_count, conduct

        check_process_count(customers or 0)
        chosen = _choose_scenario(
            scenario,
            customers,
            allow_python,
            game=game,
            incentive=incentive,
            dynamics=dynamics,
            tolerance=tolerance,
            max_rounds=max_rounds,
        )
        members = counted(len(chosen.customers), "customer")
        with progress_line(f"starting the utility and {members}") as show:
            result = conduct(chosen, Setup(broker, ca_file, out, overwrite), show)
    if as_json:
        print(to_json(result.to_dict()))
    else:
        print_run(result, out)
    if not result.converged:
        tell(f"error: did not converge: {result.failure}")
        raise typer.Exit(FAILED)


def solve(
    scenario: ScenarioArgument = None,
    customers: CustomersOption = None,
    incentive: options.IncentiveOption = None,
    allow_python: options.AllowPythonOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Compute the equilibria of the three games centrally, with no messages."""
    with reporting_errors(as_json):
        from commonwatt_lab.cli.summary import print_solution
        from commonwatt_lab.reference import solution

        solved = solution.solve(
            _choose_scenario(scenario, customers, allow_python, incentive=incentive)
        )
    if as_json:
        print(to_json(solved.to_dict()))
    else:
        print_solution(solved)


def _choose_scenario(
    path: Path | None, customers: int | None, allow_python: bool, **settings: object
) -> "Scenario":
    from commonwatt_lab.scenarios.examples import paper_example
    from commonwatt_lab.scenarios.toml_file import load_scenario

    overrides = options.given_settings(**settings)
    if path is None:
        with located("--customers"):
            scenario = paper_example() if customers is None else paper_example(customers)
    elif customers is None:
        scenario = load_scenario(path, allow_python=allow_python)
    else:
        raise InputError(f"--customers sizes Example 2, but {path} has its own. Leave one out.")
    return replace(scenario, **overrides)
