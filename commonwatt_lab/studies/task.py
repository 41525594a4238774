"""One run of a study, as it is handed to whichever process makes it."""

import logging
import pickle
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

from commonwatt.errors import CommonwattError
from commonwatt_lab.results import to_content
from commonwatt_lab.runs.folder import SCENARIO
from commonwatt_lab.runs.running import Setup, conduct
from commonwatt_lab.runtime.metrics import ShowStatus
from commonwatt_lab.scenarios.scenario import Scenario
from commonwatt_lab.studies.statistics import Run


def reason_for(error: Exception) -> str:
    """Why a run failed, for the table."""
    return str(error) if isinstance(error, CommonwattError) else repr(error)


class Task(NamedTuple):
    """A run to make. `place` is its folder within the study's."""

    scenario: Scenario
    setup: Setup
    place: str

    def carry_out(self, show: ShowStatus = lambda _: None) -> Run:
        """Make the run in this process."""
        try:
            content = to_content(conduct(self.scenario, self.setup, show))
            return Run.of(content, self.place, self.scenario.seed, self.setup.runs_at_once)
        except Exception as error:  # whatever it is, the other cells must not be lost
            return self.failed(reason_for(error))

    def failed(self, reason: str) -> Run:
        """The run, if it has broken down."""
        has_begun = Path(self.setup.out or "", SCENARIO).exists()
        return Run(reason, self.place if has_begun else None, self.scenario.seed)


class Answer(NamedTuple):
    """What a worker sends back."""

    run: Run
    notes: list[str]  # that it would have logged
    files: dict[str, bytes]  # from another machine


class _Notes(logging.Handler):
    """Keeps what this thread logs. A cluster's worker may make several runs at once."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.texts.append(record.getMessage())


def answer(pickled: bytes) -> bytes:
    """Carry out a pickled Task, for a pickled Answer."""
    task: Task = pickle.loads(pickled)
    log, notes, files = logging.getLogger("commonwatt"), _Notes(), {}
    log.addHandler(notes)
    try:
        if task.setup.remote:
            with tempfile.TemporaryDirectory(prefix="commonwatt-task-") as name:
                run = task._replace(setup=task.setup._replace(out=name)).carry_out()
                files = {each.name: each.read_bytes() for each in Path(name).iterdir()}
        else:
            run = task.carry_out()
    finally:
        log.removeHandler(notes)
    return pickle.dumps(Answer(run, notes.texts, files))
