"""Follows a run's events to its end, and never waits without a bound."""

import logging
import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from commonwatt.errors import RunError, quoted
from commonwatt.formatting import some_of
from commonwatt_lab.runtime.launcher.job import Job, News
from commonwatt_lab.runtime.launcher.launch import Launch
from commonwatt_lab.runtime.metrics import RunMetrics
from utility_node.events import Concluded, RoundClosed
from utility_node.settings import Settings


class Pids:
    def __init__(
        self, members: Mapping[str, Sequence[str]], write: Callable[[dict[str, Any]], None]
    ) -> None:
        self._members, self._write = list(members.values()), write
        self._pids: dict[str, Any] = {"broker": None, "utility": None, "customers": {}}
        self._all_started = False
        self.starts = 0

    def note(self, event: dict[str, Any]) -> None:
        match event:
            case {"event": News.BROKER_STARTED, "pid": pid}:
                self._pids["broker"] = pid
            case {"event": News.NODE_STARTED, "customer": None, "pid": pid}:
                self._pids["utility"] = pid
            case {"event": News.NODE_STARTED, "customer": index, "pid": pid}:
                self._pids["customers"] |= dict.fromkeys(self._members[index], pid)
            case {"event": News.ALL_STARTED}:
                self._all_started = True
            case _:
                return
        self.starts += 1
        if self._all_started:
            self._write(self._pids)


STALL_LIMIT_S = 45.0
_POLL_S = 0.1
_log = logging.getLogger("commonwatt")


class Watch:
    def __init__(self, job: Job, metrics: RunMetrics, pids: Pids) -> None:
        self._ids, self._metrics, self._pids = job.ids, metrics, pids
        patience = max(job.settings.drop_after_s / Settings.drop_after_s, 1)
        outages_s = sum(each.seconds or 0 for each in job.events)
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
        self._metrics.link_counts, self._metrics.rejected = launch.link_counts(), launch.rejected()
        self._metrics.own_use = launch.own_use()
        if not self._opened and len(self._missing) == self._invited and not self._metrics.failures:
            raise RunError(self._explain_stall())
        return launch.outcome()

    def _progress(self) -> tuple[int, ...]:
        """Customers that keep leaving and returning make events, but no progress."""
        return self._pids.starts * (not self._opened), len(self._missing), self._metrics.rounds

    def _handle(self, event: News, fields: dict[str, Any]) -> None:
        match event:
            case News.ROUND:
                self._record(RoundClosed(**fields))
            case News.BROKER_STARTED:
                self._metrics.broker = fields["kind"]
            case News.JOINED if not self._opened:
                self._missing.pop(fields["id"], None)
                self._metrics.show(self._waiting())
            case News.SAID:
                _log.warning("%s", fields["text"])
            case News.RESTARTING:
                _log.warning("%s stopped, and is being started again", fields["who"])
            case News.OPENED:
                self._opened = True
            case News.NODE_EXITED if fields["customer"] is None:
                if fields["status"]:
                    raise RunError(
                        f"the utility stopped (exit status {fields['status']}). Run again."
                    )
                self._over = True
            case News.NODE_FAILED if fields["customer"] is None:
                raise RunError(f"the utility stopped: {fields['reason']}")
            case News.NODE_FAILED if fields["excused"] or self._opened:
                self._metrics.note_failure(self._ids[fields["customer"]], fields["reason"])
            case News.NODE_FAILED:  # whatever it is, it is likely to befall the others too
                name = quoted(self._ids[fields["customer"]])
                raise RunError(
                    f"customer {name} stopped before the first round: {fields['reason']}"
                )
            case News.RUN_FAILED:
                raise RunError(fields["reason"])

    def _waiting(self) -> str:
        missing = f"; missing {some_of(self._missing, 3)}" * bool(self._missing)
        return (
            f"waiting: {self._invited - len(self._missing)} of {self._invited} connected{missing}"
        )

    def _record(self, closed: RoundClosed) -> None:
        self._metrics.startup_s = self._metrics.startup_s or time.monotonic() - self._began
        self._metrics.note_round(closed)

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
