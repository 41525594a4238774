"""Follows a run's events to its end, and never waits without a bound."""

import logging
import threading
import time
from array import array
from collections.abc import Callable, Sequence
from typing import Any

from commonwatt.errors import RunError, quoted
from commonwatt_lab.launcher.events import Event
from commonwatt_lab.launcher.launch import Launch
from commonwatt_lab.run_folder import RunFolder
from utility_node.notices import Concluded, RoundClosed

STALL_LIMIT_S = 45.0
_POLL_S = 0.1
_log = logging.getLogger("commonwatt")
ShowStatus = Callable[[str], None]


class Watch:
    def __init__(self, ids: Sequence[str], folder: RunFolder | None, show: ShowStatus) -> None:
        self._ids, self._folder, self._show = ids, folder, show
        self._began = time.monotonic()
        self._joined: set[str] = set()
        self._excused: list[str] = []
        self._opened = self._over = False
        self._pids: dict[str, Any] = {"broker": None, "utility": None, "customers": {}}
        self.broker_kind: str | None = None
        self.startup_s = 0.0
        self.messages = 0
        self.durations_ms = array("d")

    def follow(self, launch: Launch, cancelled: threading.Event) -> Concluded:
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
            elif stalled_s > STALL_LIMIT_S:
                raise RunError(self._explain_stall())
        if (outcome := launch.outcome()) is None:
            remedy = self._excused[0] if self._excused else "Check the broker, and run again."
            raise RunError(f"every customer failed, left or fell silent. {remedy}")
        return outcome

    def _progress(self) -> tuple[int, ...]:
        """Customers that keep leaving and returning make events, but no progress."""
        return len(self._pids["customers"]), len(self._joined), len(self.durations_ms)

    def _handle(self, event: Event, fields: dict[str, Any]) -> None:
        match event:
            case Event.ROUND:
                self._record(RoundClosed(**fields))
            case Event.BROKER_STARTED:
                self.broker_kind, self._pids["broker"] = fields["kind"], fields["pid"]
            case Event.NODE_STARTED:
                self._note_pid(fields["customer"], fields["pid"])
            case Event.JOINED:
                self._joined.add(fields["id"])
                self._show(f"waiting: {len(self._joined)} of {len(self._ids)} connected")
            case Event.LEFT:
                _log.warning("customer %s left: %s.", quoted(fields["id"]), fields["cause"])
            case Event.OPENED:
                self._opened = True
            case Event.NODE_EXITED if fields["status"] == 0:
                self._over = self._over or fields["customer"] is None
            case Event.NODE_EXITED:
                self._lose(fields["customer"], f"exit status {fields['status']}. Run again.")
            case Event.NODE_FAILED if fields["excused"]:
                name = quoted(self._ids[fields["customer"]])
                _log.warning("customer %s failed: %s", name, fields["reason"])
                self._excused.append(f"{name}: {fields['reason']}")
            case Event.NODE_FAILED:
                self._lose(fields["customer"], fields["reason"])
            case Event.RUN_FAILED:
                raise RunError(fields["reason"])

    def _note_pid(self, customer: int | None, pid: int) -> None:
        if customer is None:
            self._pids["utility"] = pid
            return
        self._pids["customers"][self._ids[customer]] = pid
        if self._folder and len(self._pids["customers"]) == len(self._ids):
            self._folder.write_processes(self._pids)

    def _record(self, closed: RoundClosed) -> None:
        self.startup_s = self.startup_s or time.monotonic() - self._began
        self.messages += closed.messages
        self.durations_ms.append(closed.duration_ms)
        number = len(self.durations_ms)
        if self._folder:
            self._folder.add_round(number, closed)
        self._show(f"round {number:,}: g = {closed.g:.8g}, residual {closed.residual:.1e}")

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
            f"{cause} for {STALL_LIMIT_S:g} s. Check that the broker is up, admits this many "
            "clients on one login, and lets them use the topics under commonwatt/."
        )
