"""Which notices go into events.csv, and in what words."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from commonwatt.protocol.node import Notice
from commonwatt.transport.line import Reconnected
from commonwatt_lab.scenarios.events import Happening
from utility_node.notices import Flapping, Joined, Left, Rejected, Revised, RoundClosed, Slow
from utility_node.round_log import RoundLog


@dataclass(frozen=True)
class Scheduled(Notice):
    happening: Happening


@dataclass(frozen=True)
class Resumed(Notice):
    """The utility has started again after a crash."""

    members: Iterable[str]


class Chronicle:
    """Passes a utility's notices to its log. The first gathering is no event, nor the return of
    those whom a restart has cut off."""

    def __init__(self, log: RoundLog) -> None:
        self._log = log
        self._returning: set[str] = set()

    def note(self, notice: Notice) -> None:
        if isinstance(notice, RoundClosed):
            self._log.add(notice)
            return
        for event, name, detail in self._marks(notice):
            self._log.mark(event, name, detail)

    def _marks(self, notice: Notice) -> Iterator[tuple[str, str, str]]:
        match notice:
            case Joined() if notice.id in self._returning:
                self._returning.remove(notice.id)
            case Joined() if self._log.rounds:
                yield "joined", notice.id, ""
            case Left():
                self._returning.discard(notice.id)
                yield "left", notice.id, notice.cause
            case Revised():
                yield "revised", notice.id, ""
            case Slow():
                yield from (("slow", name, "") for name in notice.ids)
            case Flapping():
                yield "flapping", notice.id, "kept out" * notice.barred
            case Rejected():
                yield "rejected", notice.name, notice.fault
            case Reconnected():
                yield "broker-back", "", ""
            case Resumed():
                self._returning = set(notice.members)
                yield "utility-back", "", ""
            case Scheduled(happening=event):
                lasts = "" if event.seconds is None else f" for {event.seconds:g} s"
                yield event.do, event.customer or "", f"scheduled{lasts}"
