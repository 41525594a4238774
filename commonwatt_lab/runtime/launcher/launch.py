"""The launcher's hold on the supervisor."""

import json
import os
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from commonwatt.errors import RunError
from commonwatt.expressions.operations import Floats
from commonwatt_lab.runtime.launcher.job import (
    JOB,
    OUTCOME,
    OWN_USE,
    REJECTED,
    Job,
    News,
    customer_file,
    make_counters,
    put,
    take,
    total_counts,
)
from commonwatt_lab.runtime.launcher.processes import child_environment
from commonwatt_lab.runtime.launcher.resources import check_resources
from commonwatt_lab.runtime.participant import Participant
from utility_node.events import Concluded
from utility_node.membership.bans import Rejections

# Forking shares the imported libraries, but is safe only on Linux.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
_PREFIX = "commonwatt-running-"


class Launch:
    def __init__(self, folder: Path) -> None:
        self._folder, self._last_words = folder, ""
        self._events: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._supervisor = subprocess.Popen(
            [sys.executable, "-m", "commonwatt_lab.runtime.launcher.supervisor", str(folder)],
            env=child_environment() | {"PYTHONIOENCODING": "utf-8:backslashreplace"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C is for the launcher, which then stops the rest
        )
        jobs = self._read_events, self._pass_on_prints
        self._readers = [threading.Thread(target=job, daemon=True) for job in jobs]
        for reader in self._readers:
            reader.start()

    def next_event(self, timeout: float) -> dict[str, Any] | None:
        try:
            return self._events.get(timeout=timeout)
        except queue.Empty:
            if self._supervisor.poll() is None:
                return None
        self._kill_all()
        self._await_readers()
        if not self._events.empty():
            return self._events.get()
        cause = self._last_words or f"exit status {self._supervisor.returncode}"
        raise RunError(f"the process that starts the nodes stopped ({cause}). Run again.")

    def outcome(self) -> Concluded | None:
        with suppress(FileNotFoundError):
            outcome: Concluded = take(self._folder, OUTCOME)
            return outcome
        return None

    def rejected(self) -> Rejections:
        with suppress(FileNotFoundError):
            rejected: Rejections = take(self._folder, REJECTED)
            return rejected
        return {}

    def own_use(self) -> dict[str, Floats]:
        names = (path.name for path in self._folder.glob(f"{OWN_USE}*") if not path.suffix)
        return {key: each for name in list(names) for key, each in take(self._folder, name).items()}

    def link_counts(self) -> list[int]:
        return total_counts(self._folder)

    def stop(self) -> None:
        assert self._supervisor.stdin is not None
        self._supervisor.stdin.close()
        try:
            if sys.platform != "win32":  # there, this would leave it no time to stop the nodes
                self._supervisor.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._supervisor.wait(5)
        finally:
            self._kill_all()
            self._supervisor.wait()
        self._await_readers()

    def _await_readers(self) -> None:
        for reader in self._readers:
            reader.join(5)  # a pipe closes when the last process that holds it has gone

    def _kill_all(self) -> None:
        self._supervisor.kill()
        if sys.platform != "win32":
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._supervisor.pid, signal.SIGKILL)

    def _read_events(self) -> None:
        assert self._supervisor.stdout is not None
        with self._supervisor.stdout as lines:
            for line in lines:
                with suppress(ValueError, KeyError, TypeError):  # not one of ours
                    event = json.loads(line)
                    self._events.put({**event, "event": News(event["event"])})

    def _pass_on_prints(self) -> None:
        """Through Python's own stream, which a notebook shows."""
        assert self._supervisor.stderr is not None
        with self._supervisor.stderr as lines:
            for line in (each.decode(errors="replace") for each in lines):
                self._last_words = line.strip() or self._last_words
                with suppress(OSError, ValueError):
                    print(line, end="", file=sys.stderr, flush=True)


@contextmanager
def launched(job: Job, customers: Sequence[Participant]) -> Iterator[Launch]:
    """No process and no file of the launch outlives the block."""
    own_broker = isinstance(job.broker, list)
    check_resources(
        len(customers), own_broker * sum(map(len, job.members.values())), job.start_method == "fork"
    )
    # A live market's restarts need these files long after a system has cleaned its temporary ones.
    parent = job.live.root if job.live and own_broker else None
    for leftover in parent.glob(f"{_PREFIX}*") if parent else ():
        shutil.rmtree(leftover, ignore_errors=True)
    with tempfile.TemporaryDirectory(None, _PREFIX, parent, ignore_cleanup_errors=True) as name:
        folder = Path(name)
        put(folder, JOB, job)
        for index, each in enumerate(customers):
            put(folder, customer_file(index), each)
        make_counters(folder, len(customers))
        launch = Launch(folder)
        try:
            yield launch
        finally:
            launch.stop()
