"""Messages, progress and exit statuses."""

import logging
import math
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import TextIOWrapper

import typer

from commonwatt.errors import CommonwattError, InputError
from commonwatt.files import to_json

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_PLAIN_PROGRESS_EVERY_S = 2.0


def printable(text: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot drive the terminal."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def tell(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def say(text: str) -> None:
    print(printable(text), flush=True)


def figure(value: float, among: float = 0.0) -> str:
    """Six decimals, or six digits where that is too few or too many. What is only rounding error
    `among` sums of the given size shows as 0."""
    if abs(value) <= 1e-12 * among < math.inf:
        return "0"
    return f"{value:,.6f}" if 1e-3 <= abs(value) < 1e9 else f"{value:.5e}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(f"note: {record.getMessage()}")


@contextmanager
def reporting_errors(as_json: bool = False) -> Iterator[None]:
    """Turn errors into messages and exit statuses, and SIGTERM into an orderly Ctrl-C."""
    logging.getLogger("commonwatt").handlers = [_Notes()]
    if isinstance(sys.stdout, TextIOWrapper):  # a narrow code page must not fail on a name
        sys.stdout.reconfigure(errors="backslashreplace")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    except (CommonwattError, KeyboardInterrupt) as error:
        if isinstance(error, InputError):
            status, problems = BAD_INPUT, error.problems
        elif isinstance(error, CommonwattError):
            status, problems = FAILED, (str(error),)
        else:
            status, problems = INTERRUPTED, ("interrupted.",)
        for problem in problems:
            tell(f"error: {problem}")
        if as_json:
            from commonwatt_lab.results import failure_to_dict

            print(to_json(failure_to_dict("\n".join(problems))))
        raise typer.Exit(status) from None


@contextmanager
def progress_line(first: str) -> Iterator[Callable[[str], None]]:
    """One line that changes on a terminal; elsewhere, a new line every few seconds."""
    from rich.console import Console

    console = Console(stderr=True)
    if console.is_terminal and not console.is_dumb_terminal:
        with console.status(first) as status:
            yield status.update
        return
    tell(first)
    shown_at = time.monotonic()

    def show(text: str) -> None:
        nonlocal shown_at
        if time.monotonic() > shown_at + _PLAIN_PROGRESS_EVERY_S:
            tell(text)
            shown_at = time.monotonic()

    yield show
