"""A study's progress and its table, as a person reads them."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

from rich import progress as bars
from rich.console import Console
from rich.table import Column

from commonwatt.files import printable
from commonwatt.formatting import counted
from commonwatt.terminal import tell
from commonwatt_lab.cli.summaries import new_console, new_table
from commonwatt_lab.formatting import SIMULATED_NOTE, name_cell, outcome_of, plain, with_interval
from commonwatt_lab.studies.folder import RESULTS
from commonwatt_lab.studies.sweeping import Progress

_CELLS_SHOWN, _FAILURES_SHOWN = 60, 10
_PLAIN_EVERY_S = 2.0


@contextmanager
def progress_bar(simulated: bool) -> Iterator[Callable[[Progress], None]]:
    """A bar on a terminal; elsewhere, a line every few seconds."""
    console = Console(stderr=True)
    on_terminal = console.is_terminal and not console.is_dumb_terminal
    one_line = Column(no_wrap=True, overflow="ellipsis", ratio=1)
    text = bars.TextColumn("{task.description}", markup=False, table_column=one_line)
    bar = bars.Progress(bars.BarColumn(20), text, console=console, transient=True, expand=True)
    task, shown_at = bar.add_task(""), -_PLAIN_EVERY_S

    def show(now: Progress) -> None:
        nonlocal shown_at
        if time.monotonic() < shown_at + (0.1 if on_terminal else _PLAIN_EVERY_S):
            return
        shown_at, left = time.monotonic(), now.seconds_left
        time_left = (
            "time left not known yet" if left is None else f"{timedelta(0, round(left))} left"
        )
        runs = f"{now.done}/{now.total} {'simulated ' * simulated}runs"
        line = printable(f"{runs}, {time_left}: {name_cell(now.cell)}; {now.detail}")
        if on_terminal:
            bar.update(task, description=line, completed=now.done, total=now.total)
        else:
            tell(line)

    if on_terminal:
        with bar:
            yield show
    else:
        yield show


def print_study(content: dict[str, Any], out: Path) -> None:
    console, cells = new_console(), content["cells"]
    size = f"{counted(len(cells), 'cell')} of {counted(content['repeats'], 'run')} each"
    console.print(printable(f"{content['name']}: {size}"), style="bold")
    if content["simulated"]:
        console.print(SIMULATED_NOTE, style="yellow")
    keys = map(printable, content["keys"])
    shown = {"rounds": "Rounds", "settle_ms": "Time to settle, ms", "messages": "Messages"}
    if any(cell["peak"] for cell in cells):
        shown = {"rounds": "Rounds", "peak": "Peak", "cost": "Cost", "surplus": "Surplus"}
    table = new_table(*keys, "Converged", *shown.values())
    for cell in cells[:_CELLS_SHOWN]:
        table.add_row(
            *(printable(plain(value)) for value in cell["values"].values()),
            outcome_of(cell),
            *(with_interval(cell, name) for name in shown),
        )
    console.print()
    console.print(table)
    if len(cells) > _CELLS_SHOWN:
        console.print(f"and {len(cells) - _CELLS_SHOWN:,} more")
    console.print(
        "\nMeans of the runs that settled" + ", ± a 95% interval" * (content["repeats"] > 1) + "."
    )
    for cell in [each for each in cells if each["failure"]][:_FAILURES_SHOWN]:
        console.print(printable(f"{name_cell(cell['values'])}: {cell['failure']}"))
    console.print(printable(f"Saved in {out / RESULTS}. For charts: commonwatt report {out}"))
