"""Keeps processes.json up to date, as processes start and start again."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from commonwatt_lab.launcher.events import Event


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
            case {"event": Event.BROKER_STARTED, "pid": pid}:
                self._pids["broker"] = pid
            case {"event": Event.NODE_STARTED, "customer": None, "pid": pid}:
                self._pids["utility"] = pid
            case {"event": Event.NODE_STARTED, "customer": index, "pid": pid}:
                self._pids["customers"] |= dict.fromkeys(self._members[index], pid)
            case {"event": Event.ALL_STARTED}:
                self._all_started = True
            case _:
                return
        self.starts += 1
        if self._all_started:
            self._write(self._pids)
