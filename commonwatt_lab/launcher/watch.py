"""Follows a run's events to its end, and never waits without a bound."""

import logging
import math
import threading
import time
from typing import Any

from commonwatt.errors import RunError, quoted
from commonwatt_lab.course import Course
from commonwatt_lab.launcher.events import Event
from commonwatt_lab.launcher.job import Job
from commonwatt_lab.launcher.launch import Launch
from commonwatt_lab.launcher.pids import Pids
from commonwatt_lab.wording import some_of
from utility_node.notices import Concluded, RoundClosed
from utility_node.settings import Settings

STALL_LIMIT_S = 45.0
_POLL_S = 0.1
_log = logging.getLogger("commonwatt")


class Watch:
    def __init__(self, job: Job, course: Course, pids: Pids) -> None:
        self._ids, self._course, self._pids = job.ids, course, pids
        patience = max(job.settings.drop_after_s / Settings.drop_after_s, 1)
        outages_s = sum(each.seconds or 0 for each in job.happenings)
        # Behind a rate limit, the first round also waits for the hellos that were repeated.
        queue_s = len(job.invited) / (job.settings.rate_limit or math.inf)
        self._limit_s = STALL_LIMIT_S * patience + outages_s + queue_s**2
        self._began = time.monotonic()
        self._missing = dict.fromkeys(job.invited)
        self._invited = len(self._missing)
        self._opened = self._over = False

    def follow(self, launch: Launch, cancelled: threading.Event) -> Concluded | None:
        stalled_s, progress = 0.0, self._progress()
        while not self._over:
            if cancelled.is_set():
                raise RunError("the run was cancelled.")
            before = time.monotonic()
            if event := launch.next_event(_POLL_S):
                self._pids.note(event)
                self._handle(event.pop("event"), event)
            stalled_s += min(time.monotonic() - before, 1.0)  # a laptop's sleep is no failure
            if progress != self._progress():
                stalled_s, progress = 0.0, self._progress()
            elif stalled_s > self._limit_s:
                raise RunError(self._explain_stall())
        self._course.link_counts, self._course.rejected = launch.link_counts(), launch.rejected()
        self._course.own_use = launch.own_use()
        if not self._opened and len(self._missing) == self._invited and not self._course.failures:
            raise RunError(self._explain_stall())
        return launch.outcome()

    def _progress(self) -> tuple[int, ...]:
        """Customers that keep leaving and returning make events, but no progress."""
        return self._pids.starts * (not self._opened), len(self._missing), self._course.rounds

    def _handle(self, event: Event, fields: dict[str, Any]) -> None:
        match event:
            case Event.ROUND:
                self._record(RoundClosed(**fields))
            case Event.BROKER_STARTED:
                self._course.broker = fields["kind"]
            case Event.JOINED if not self._opened:
                self._missing.pop(fields["id"], None)
                self._course.show(self._waiting())
            case Event.SAID:
                _log.warning("%s", fields["text"])
            case Event.RESTARTING:
                _log.warning("%s stopped, and is being started again", fields["who"])
            case Event.OPENED:
                self._opened = True
            case Event.NODE_EXITED if fields["customer"] is None:
                if fields["status"]:
                    raise RunError(
                        f"the utility stopped (exit status {fields['status']}). Run again."
                    )
                self._over = True
            case Event.NODE_FAILED if fields["customer"] is None:
                raise RunError(f"the utility stopped: {fields['reason']}")
            case Event.NODE_FAILED if fields["excused"] or self._opened:
                self._course.note_failure(self._ids[fields["customer"]], fields["reason"])
            case Event.NODE_FAILED:  # whatever it is, it is likely to befall the others too
                name = quoted(self._ids[fields["customer"]])
                raise RunError(
                    f"customer {name} stopped before the first round: {fields['reason']}"
                )
            case Event.RUN_FAILED:
                raise RunError(fields["reason"])

    def _waiting(self) -> str:
        missing = f"; missing {some_of(self._missing, 3)}" * bool(self._missing)
        return (
            f"waiting: {self._invited - len(self._missing)} of {self._invited} connected{missing}"
        )

    def _record(self, closed: RoundClosed) -> None:
        self._course.startup_s = self._course.startup_s or time.monotonic() - self._began
        self._course.note_round(closed)

    def _explain_stall(self) -> str:
        if self._opened:
            return (
                f"no round has ended for {self._limit_s:g} s. Check that neither the broker nor "
                "the utility is frozen or cut off, and run again."
            )
        return (
            f"{len(self._missing)} of {self._invited} customers ({some_of(self._missing)}) have "
            "not connected. Check that the broker is up, admits this many clients on one login, "
            "and lets them use the topics under commonwatt/."
        )
