"""Messages, progress and exit statuses."""

import errno
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from io import BufferedWriter, FileIO, TextIOWrapper
from typing import Any

import typer

from commonwatt.errors import CommonwattError, InputError
from commonwatt.files import json_pieces, printable

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_PLAIN_PROGRESS_EVERY_S = 2.0


class _Pipe(FileIO):
    """Work goes on when the reader of its output has gone."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows gives the second
                raise
            return len(data)


def prepare_output() -> None:
    """Neither a narrow code page nor a closed pipe then ends a command."""
    for name in ("stdout", "stderr"):
        if not isinstance(stream := getattr(sys, name), TextIOWrapper):
            continue
        stream.reconfigure(errors="backslashreplace")
        if stream is getattr(sys, f"__{name}__") and not stream.isatty():
            pipe = BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
            setattr(sys, name, TextIOWrapper(pipe, stream.encoding, stream.errors, None, True))


def tell(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def say(text: str) -> None:
    print(printable(text), flush=True)


def print_json(content: dict[str, Any]) -> None:
    sys.stdout.writelines(json_pieces(content))
    sys.stdout.flush()


def wait_for_enter(prompt: str) -> None:
    """Only where a person is at the keyboard; a script must not hang."""
    if sys.stdin and sys.stdin.isatty() and sys.stderr.isatty():
        tell(prompt)
        with suppress(KeyboardInterrupt):
            sys.stdin.readline()


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(f"note: {record.getMessage()}")


@contextmanager
def reporting_errors(as_json: bool = False) -> Iterator[None]:
    """Turn errors into messages and exit statuses, and SIGTERM into an orderly Ctrl-C."""
    prepare_output()
    logging.getLogger("commonwatt").handlers = [_Notes()]
    if signal.getsignal(signal.SIGTERM) is not signal.SIG_IGN:  # Python does likewise for SIGINT
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except (CommonwattError, KeyboardInterrupt, MemoryError) as error:
        if isinstance(error, InputError):
            status, problems = BAD_INPUT, error.problems
        elif isinstance(error, CommonwattError):
            status, problems = FAILED, (str(error),)
        elif isinstance(error, MemoryError):
            status, problems = FAILED, ("out of memory. Free some, or use fewer customers.",)
        else:
            status, problems = INTERRUPTED, ("interrupted.",)
        for problem in problems:
            tell(f"error: {problem}")
        if as_json:
            from commonwatt_lab.results import failure_to_dict

            print_json(failure_to_dict("\n".join(problems)))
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
