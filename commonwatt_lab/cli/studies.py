"""`commonwatt study` and `report`."""

from pathlib import Path
from typing import Annotated

import typer

from commonwatt.files import to_json
from commonwatt.formatting import counted
from commonwatt.terminal import FAILED, say, tell
from commonwatt_lab.cli import options
from commonwatt_lab.cli.terminal import reporting_errors


def study(
    file: Annotated[Path, typer.Argument(help="The study's TOML file.", metavar="STUDY")],
    out: Annotated[
        Path | None,
        typer.Option(help="The folder for its runs and tables (runs/STUDY).", metavar="DIR"),
    ] = None,
    simulated: options.SimulatedOption = False,
    broker: Annotated[str, typer.Option(help="auto, embedded, mosquitto, or a URL.")] = "auto",
    ca_file: options.CaFileOption = None,
    cert_file: options.CertFileOption = None,
    key_file: options.KeyFileOption = None,
    trace: options.TraceOption = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Make every run again, rather than resume.")
    ] = False,
    allow_python: options.AllowPythonOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Sweep a scenario's keys, with repeats. Run it again to resume."""
    with reporting_errors(as_json):
        from commonwatt.transport.address import TlsFiles
        from commonwatt_lab.cli.study_summary import print_study, progress_bar
        from commonwatt_lab.runs.running import Setup
        from commonwatt_lab.studies.study import load_study
        from commonwatt_lab.studies.sweeping import sweep

        loaded = load_study(file, allow_python)
        out = out or Path("runs", file.stem + "-simulated" * simulated)
        tls_files = TlsFiles.of(ca_file, cert_file, key_file)
        setup = Setup(broker, tls_files, out, overwrite, simulated, trace)
        try:
            with progress_bar(simulated) as show:
                content = sweep(loaded, setup, show)
        except KeyboardInterrupt:
            tell(f"finished runs are kept in {out}. To resume, run this again with no --overwrite.")
            raise
    if as_json:
        print(to_json(content))
    else:
        print_study(content, out)
    if not content["converged"]:
        failed = sum(cell["converged"] < cell["runs"] for cell in content["cells"])
        tell(f"error: not every run converged, in {counted(failed, 'cell')}. The table says why.")
        raise typer.Exit(FAILED)


def report(
    folders: Annotated[
        list[Path],
        typer.Argument(help="Folders of runs, studies or live markets.", metavar="DIR..."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(help="The page to write (report.html, in DIR if one).", metavar="FILE"),
    ] = None,
) -> None:
    """Write one offline HTML page for a run, a study or a comparison of runs."""
    with reporting_errors():
        from commonwatt_lab.presentation.reports.page import write_report

        say(str(write_report(folders, out)))
