"""Follows a run's events to its end, and never waits without a bound."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from commonwatt.errors import RunError, quoted
from commonwatt_lab.course import Course
from commonwatt_lab.launcher.events import Event
from commonwatt_lab.launcher.job import Job
from commonwatt_lab.launcher.launch import Launch
from commonwatt_lab.network.wiring import Participant
from utility_node.notices import Concluded, RoundClosed
from utility_node.settings import Settings

STALL_LIMIT_S = 45.0
_POLL_S = 0.1
_log = logging.getLogger("commonwatt")


class Watch:
    def __init__(
        self,
        job: Job,
        participants: Sequence[Participant],
        course: Course,
        keep_pids: Callable[[dict[str, Any]], None],
    ) -> None:
        self._ids = [each.id for each in participants]
        self._course, self._keep_pids = course, keep_pids
        settings = job.settings
        self._limit_s = STALL_LIMIT_S * max(settings.drop_after_s / Settings.drop_after_s, 1)
        self._began = time.monotonic()
        self._joined: set[str] = set()
        self._opened = self._over = False
        self._pids: dict[str, Any] = {"broker": None, "utility": None, "customers": {}}

    def follow(self, launch: Launch, cancelled: threading.Event) -> Concluded | None:
        stalled_s, progress = 0.0, self._progress()
        while not self._over:
            if cancelled.is_set():
                raise RunError("the run was cancelled.")
            before = time.monotonic()
            if event := launch.next_event(_POLL_S):
                self._handle(event.pop("event"), event)
            stalled_s += min(time.monotonic() - before, 1.0)  # a laptop's sleep is no failure
            if progress != self._progress():
                stalled_s, progress = 0.0, self._progress()
            elif stalled_s > self._limit_s:
                raise RunError(self._explain_stall())
        self._course.link_counts = launch.link_counts()
        return launch.outcome()

    def _progress(self) -> tuple[int, ...]:
        """Customers that keep leaving and returning make events, but no progress."""
        return len(self._pids["customers"]), len(self._joined), self._course.rounds

    def _handle(self, event: Event, fields: dict[str, Any]) -> None:
        match event:
            case Event.ROUND:
                self._record(RoundClosed(**fields))
            case Event.BROKER_STARTED:
                self._course.broker, self._pids["broker"] = fields["kind"], fields["pid"]
            case Event.NODE_STARTED:
                self._note_pid(fields["customer"], fields["pid"])
            case Event.JOINED:
                self._joined.add(fields["id"])
                self._course.show(f"waiting: {len(self._joined)} of {len(self._ids)} connected")
            case Event.LEFT:
                _log.warning("customer %s left: %s.", quoted(fields["id"]), fields["cause"])
            case Event.OPENED:
                self._opened = True
            case Event.NODE_EXITED if fields["status"] == 0:
                self._over = self._over or fields["customer"] is None
            case Event.NODE_EXITED:
                self._lose(fields["customer"], f"exit status {fields['status']}. Run again.")
            case Event.NODE_FAILED if fields["excused"]:
                self._course.note_failure(self._ids[fields["customer"]], fields["reason"])
            case Event.NODE_FAILED:
                self._lose(fields["customer"], fields["reason"])
            case Event.RUN_FAILED:
                raise RunError(fields["reason"])

    def _note_pid(self, customer: int | None, pid: int) -> None:
        if customer is None:
            self._pids["utility"] = pid
            return
        self._pids["customers"][self._ids[customer]] = pid
        if len(self._pids["customers"]) == len(self._ids):
            self._keep_pids(self._pids)

    def _record(self, closed: RoundClosed) -> None:
        self._course.startup_s = self._course.startup_s or time.monotonic() - self._began
        self._course.note_round(closed)

    def _lose(self, customer: int | None, reason: str) -> None:
        if customer is None:
            raise RunError(f"the utility stopped: {reason}")
        if not self._opened:  # later, the others go on without it
            name = quoted(self._ids[customer])
            raise RunError(f"customer {name} stopped before the first round: {reason}")

    def _explain_stall(self) -> str:
        if self._opened:
            cause = "no round has ended"
        else:
            missing = [quoted(each) for each in self._ids if each not in self._joined]
            names = ", ".join(missing[:5])
            cause = f"{len(missing)} of {len(self._ids)} customers ({names}) have not connected"
        return (
            f"{cause} for {self._limit_s:g} s. Check that the broker is up, admits this many "
            "clients on one login, and lets them use the topics under commonwatt/."
        )
