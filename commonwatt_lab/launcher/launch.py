"""The launcher's hold on the warden."""

import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from commonwatt.errors import RunError
from commonwatt.expressions.operations import Floats
from commonwatt_lab.launcher.counters import make_counters, total_counts
from commonwatt_lab.launcher.events import Event
from commonwatt_lab.launcher.job import (
    JOB,
    OUTCOME,
    OWN_USE,
    REJECTED,
    Job,
    customer_file,
    put,
    take,
)
from commonwatt_lab.launcher.resources import check_resources
from commonwatt_lab.lifetime import child_environment
from commonwatt_lab.network.wiring import Participant
from utility_node.discipline import Rejections
from utility_node.notices import Concluded

# Forking shares the imported libraries, but is safe only on Linux.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"


class Launch:
    def __init__(self, folder: Path, log: IO[bytes]) -> None:
        self._folder, self._log = folder, log
        self._events: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._warden = subprocess.Popen(
            [sys.executable, "-m", "commonwatt_lab.launcher.warden", str(folder)],
            env=child_environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            start_new_session=True,  # Ctrl-C is for the launcher, which then stops the rest
        )
        self._reader = threading.Thread(target=self._read_events, daemon=True)
        self._reader.start()

    def next_event(self, timeout: float) -> dict[str, Any] | None:
        try:
            return self._events.get(timeout=timeout)
        except queue.Empty:
            if self._warden.poll() is None:
                return None
        self._kill_all()
        self._reader.join(5)
        if not self._events.empty():
            return self._events.get()
        self._log.seek(0)
        said = self._log.read().decode(errors="replace").strip().rpartition("\n")[2]
        cause = said or f"exit status {self._warden.returncode}"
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
        assert self._warden.stdin is not None
        self._warden.stdin.close()
        try:
            if sys.platform != "win32":  # there, this would leave it no time to stop the nodes
                self._warden.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._warden.wait(5)
        finally:
            self._kill_all()
            self._warden.wait()
        self._reader.join(5)  # the pipe closes when the last process that holds it has gone

    def _kill_all(self) -> None:
        self._warden.kill()
        if sys.platform != "win32":
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._warden.pid, signal.SIGKILL)

    def _read_events(self) -> None:
        assert self._warden.stdout is not None
        with self._warden.stdout as lines:
            for line in lines:
                with suppress(ValueError, KeyError, TypeError):  # not one of ours
                    event = json.loads(line)
                    self._events.put({**event, "event": Event(event["event"])})


@contextmanager
def launched(job: Job, customers: Sequence[Participant]) -> Iterator[Launch]:
    """No process and no file of the launch outlives the block."""
    own_broker = isinstance(job.broker, list)
    check_resources(
        len(customers), own_broker * sum(map(len, job.members.values())), job.start_method == "fork"
    )
    with (
        tempfile.TemporaryDirectory(prefix="commonwatt-", ignore_cleanup_errors=True) as name,
        tempfile.TemporaryFile() as log,
    ):
        folder = Path(name)
        put(folder, JOB, job)
        for index, each in enumerate(customers):
            put(folder, customer_file(index), each)
        make_counters(folder, len(customers))
        launch = Launch(folder, log)
        try:
            yield launch
        finally:
            launch.stop()
