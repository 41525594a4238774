"""The commands' progress lines and JSON output."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from commonwatt.files import json_pieces
from commonwatt.terminal import exiting_on_error, tell

_PLAIN_PROGRESS_EVERY_S = 2.0


def print_json(content: dict[str, Any]) -> None:
    sys.stdout.writelines(json_pieces(content))
    sys.stdout.flush()


def wait_for_enter(prompt: str) -> None:
    """Only where a person is at the keyboard; a script must not hang."""
    if sys.stdin and sys.stdin.isatty() and sys.stderr.isatty():
        tell(prompt)
        with suppress(KeyboardInterrupt):
            sys.stdin.readline()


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


def reporting_errors(as_json: bool = False) -> AbstractContextManager[None]:
    """With `as_json`, a failure is also printed in the place of the result."""

    def print_failure(text: str) -> None:
        from commonwatt_lab.results import failure_to_dict

        print_json(failure_to_dict(text))

    return exiting_on_error(print_failure if as_json else None)
