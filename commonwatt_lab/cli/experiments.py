"""`commonwatt run`, `solve` and `paper`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from commonwatt.errors import InputError, located
from commonwatt.files import to_json
from commonwatt_lab.cli import options
from commonwatt_lab.cli.terminal import FAILED, counted, progress_line, reporting_errors, say, tell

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
    h: options.HOption = None,
    dynamics: options.DynamicsOption = None,
    logit_noise: options.LogitNoiseOption = None,
    tolerance: options.ToleranceOption = None,
    max_rounds: options.MaxRoundsOption = None,
    broker: Annotated[str, typer.Option(help="auto, embedded, mosquitto, or a URL.")] = "auto",
    ca_file: options.CaFileOption = None,
    out: Annotated[
        Path | None, typer.Option(help="Keep the run's files in this folder.", metavar="DIR")
    ] = None,
    overwrite: options.OverwriteOption = False,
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
            h=h,
            dynamics=dynamics,
            logit_noise=logit_noise,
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
    h: options.HOption = None,
    today: Annotated[
        str | None,
        typer.Option(help="How customers behave today: strategic or price-taking.", metavar="NAME"),
    ] = None,
    allow_python: options.AllowPythonOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Compute the equilibria of the three games centrally, and who would gain or lose."""
    with reporting_errors(as_json):
        from commonwatt_lab import solving
        from commonwatt_lab.cli.solution_summary import print_solution

        chosen = _choose_scenario(scenario, customers, allow_python, incentive=incentive, h=h)
        solved = solving.solve(chosen, today=today)
    if as_json:
        print(to_json(solved.to_dict()))
    else:
        print_solution(solved)


def paper(
    out: Annotated[Path, typer.Option(help="The folder to write to.", metavar="DIR")],
    over_mqtt: Annotated[
        bool, typer.Option("--over-mqtt", help="Add points from real distributed runs.")
    ] = False,
    broker: Annotated[str, typer.Option(help="The broker for those runs.")] = "auto",
    overwrite: options.OverwriteOption = False,
) -> None:
    """Compute and draw the paper's figures and table."""
    with reporting_errors():
        from commonwatt_lab.paper.writing import NAMES, write_paper

        with progress_line("solving the paper's examples") as show:
            write_paper(out, broker if over_mqtt else None, overwrite, show)
    for name in NAMES:
        say(f"{out / name}.png, .pdf and .csv")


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
