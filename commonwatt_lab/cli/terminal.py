"""The commands' progress lines and JSON output."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from commonwatt.files import json_pieces, printable
from commonwatt.terminal import exiting_on_error, tell
from commonwatt_lab.formatting import name_cell

if TYPE_CHECKING:
    from commonwatt_lab.studies.sweeping import Progress

_PLAIN_PROGRESS_EVERY_S = 2.0


def print_json(content: dict[str, Any]) -> None:
    """Print a result, without ever holding all its text."""
    sys.stdout.writelines(json_pieces(content))
    sys.stdout.flush()


def wait_for_enter(prompt: str) -> None:
    """Wait for Enter, but only where a person is at the keyboard. A script must not hang."""
    if sys.stdin and sys.stdin.isatty() and sys.stderr.isatty():
        tell(prompt)
        with suppress(KeyboardInterrupt):
            sys.stdin.readline()


@contextmanager
def progress_line(first: str) -> Iterator[Callable[[str], None]]:
    """Show progress: one changing line on a terminal, and elsewhere a line every few seconds."""
    from rich.console import Console

    console = Console(stderr=True)
    if console.is_terminal and not console.is_dumb_terminal:
        with console.status(first) as status:
            yield status.update
        return
    tell(first)
    shown_at = time.perf_counter()

    def show(text: str) -> None:
        nonlocal shown_at
        if time.perf_counter() > shown_at + _PLAIN_PROGRESS_EVERY_S:
            tell(text)
            shown_at = time.perf_counter()

    yield show


@contextmanager
def progress_bar(simulated: bool) -> Iterator[Callable[["Progress"], None]]:
    """Show a study's progress: a bar on a terminal, and elsewhere a line every few seconds."""
    from rich import progress as bars
    from rich.console import Console
    from rich.table import Column

    console = Console(stderr=True)
    on_terminal = console.is_terminal and not console.is_dumb_terminal
    one_line = Column(no_wrap=True, overflow="ellipsis", ratio=1)
    text = bars.TextColumn("{task.description}", markup=False, table_column=one_line)
    bar = bars.Progress(bars.BarColumn(20), text, console=console, transient=True, expand=True)
    task, shown_at = bar.add_task(""), -_PLAIN_PROGRESS_EVERY_S

    def show(now: "Progress") -> None:
        nonlocal shown_at
        if time.perf_counter() < shown_at + (0.1 if on_terminal else _PLAIN_PROGRESS_EVERY_S):
            return
        shown_at, left = time.perf_counter(), now.seconds_left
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


def reporting_errors(as_json: bool = False) -> AbstractContextManager[None]:
    """End a command on an error. With `as_json`, it is also printed in the place of the result."""

    def print_failure(text: str) -> None:
        from commonwatt_lab.results import failure_to_dict

        print_json(failure_to_dict(text))

    return exiting_on_error(print_failure if as_json else None)
