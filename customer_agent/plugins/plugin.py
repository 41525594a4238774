"""Calls a user's function in its host process."""

import json
import math
import os
import re
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from commonwatt.errors import RunError

LOAD_LIMIT_S = 15.0
CALL_LIMIT_S = 5.0  # less than the silence after which the utility drops a customer


class PluginError(RunError):
    """A user's function raised, hung, crashed or returned something unusable."""


@dataclass(frozen=True)
class PluginName:
    path: Path
    function: str

    def __str__(self) -> str:
        return f"{self.path}:{self.function}"


class Plugin:
    def __init__(self, name: PluginName) -> None:
        self.name = name
        self._allowance_s, self._spent_s = math.inf, 0.0
        self._path = str(name.path.absolute())
        host = str(Path(__file__).with_name("host.py"))
        self._process = subprocess.Popen(
            # -B: a cached copy could hide an edit made within the same second.
            [sys.executable, "-PBu", host, self._path, name.function],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            process_group=None if sys.platform == "win32" else 0,  # Ctrl-C is not for it
        )
        try:
            self.has_derivative = bool(self._ask("load", None, "on loading", LOAD_LIMIT_S))
        except BaseException:
            self.close()
            raise

    def value(self, q: float) -> float:
        return self._number("value", q, f"at q = {q:g}", may_be=-math.inf if q == 0 else None)

    def slope(self, q: float) -> float:
        return self._number("slope", q, f"in its derivative at q = {q:g}")

    def rule(self, turn: dict[str, Any]) -> float:
        return self._number("rule", turn, f"in round {turn['round']}")

    @contextmanager
    def budget(self, seconds: float) -> Iterator[None]:
        """Limits the time that all the calls in the block take together."""
        self._allowance_s, self._spent_s = seconds, 0.0
        try:
            yield
        finally:
            self._allowance_s = math.inf

    def close(self) -> None:
        if sys.platform != "win32":  # also whatever the function started
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        with suppress(OSError, ValueError), self._process:  # closes the pipes, and waits
            pass

    def _number(self, request: str, argument: Any, when: str, may_be: float | None = None) -> float:
        number: float = self._ask(request, argument, when, CALL_LIMIT_S)
        if not math.isfinite(number) and number != may_be:
            self._fail(f"returned {number}", when)
        return number

    def _ask(self, request: str, argument: Any, when: str, seconds: float) -> Any:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None
        assert replies is not None
        with suppress(OSError):  # if it has died, the reply says so
            print(json.dumps([request, argument, seconds]), file=requests, flush=True)
        line = replies.readline()
        if line.startswith("Timeout"):
            file = re.escape(self._path.rpartition("/")[2])
            stuck = re.search(rf'{file}", line (\d+)', replies.read())
            self._fail(f"did not answer within {seconds:g} s", when, stuck and stuck[1])
        if not line.startswith("{"):
            self._fail(f"ended its process (exit status {self._process.wait()})", when)
        reply = json.loads(line)
        if "fault" in reply:
            self._fail(reply["fault"], when, reply.get("line"))
        self._spent_s += reply["seconds"]
        if self._spent_s > self._allowance_s:
            raise PluginError(
                f"{self.name} is too slow: checking it takes over {self._allowance_s:g} s. "
                "Make it faster, or give a table of its values instead."
            )
        return reply["result"]

    def _fail(self, fault: str, when: str, line: object = None) -> NoReturn:
        place = f", line {line}" if line else ""
        limits = ", or set a min and max that keep q clear of that" if "q =" in when else ""
        raise PluginError(f"{self.name} {fault} ({when}{place}). Correct it{limits}.")
