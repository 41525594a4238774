"""A live market's status and settlements as JSON files, for all who cannot open its journal."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from commonwatt.errors import RunError
from commonwatt.files import InUseError, writing_to
from commonwatt.market_folder import FORMAT, MarketFolder, fetch, store
from commonwatt.protocol.node import Notice
from utility_node.events import (
    Concluded,
    Deadlocked,
    Joined,
    Left,
    LeftOut,
    Opened,
    Revised,
    RoundClosed,
    StillSettled,
)
from utility_node.storage.journal import Journal
from utility_node.storage.sample import Sample

_STALE_AFTER_S = 10.0


def read_status(folder: MarketFolder) -> dict[str, Any]:
    """A live market's status, after a wait if it is only starting. Raises RunError if none ran."""
    deadline = time.perf_counter() + _STALE_AFTER_S
    while folder.terms.exists() and not folder.status.exists() and time.perf_counter() < deadline:
        time.sleep(0.05)  # the market is starting for the first time
    if (status := current_status(folder)) is None:
        raise RunError(
            f"no market has run in {folder.root}. Start one with `commonwatt serve`, or name its "
            "folder with --dir. For compose: docker compose exec utility commonwatt status"
        )
    return status


def current_status(folder: MarketFolder, with_settlement: bool = True) -> dict[str, Any] | None:
    """The status as the files have it now, or None."""
    if (status := fetch(folder.status)) is None:
        return None
    if time.time() - folder.status.stat().st_mtime > _STALE_AFTER_S:
        stopped = {"state": "stopped", "members": [], "late": [], "waiting": []}
        status |= stopped | {"settlements": max(settlement_numbers(folder), default=0)}
    last = fetch(settlement_file(folder, status["settlements"])) if with_settlement else None
    later_keys: dict[str, Any] = {"late": [], "waiting": [], "rejected": {}}
    return {"format": FORMAT, **later_keys, **status, "last_settlement": last}


def settlement_file(folder: MarketFolder, number: int) -> Path:
    """Where a settlement's record is."""
    return folder.settlements / f"{number:06}.json"


def settlement_numbers(folder: MarketFolder) -> set[int]:
    """Those of the settlements that have a file."""
    stems = (path.stem for path in folder.settlements.glob("*.json"))
    return {int(stem) for stem in stems if stem.isdecimal()}


class Records:
    """Keeps the status, the sample and the settlements' files up to date."""

    def __init__(self, folder: MarketFolder, journal: Journal) -> None:
        self._folder, self._journal = folder, journal
        self._reconcile()
        self._number = journal.last_number
        self._members: set[str] = set()
        self._state = "waiting"
        self._waiting: list[str] = []
        self._failure: str | None = None
        self._details: dict[str, Any] = {"late": [], "rejected": {}}
        self._changed = True
        self._sample, self._sample_grew = Sample(""), False

    def note(self, notice: Notice) -> None:
        """Take a notice, after the journal has."""
        match notice:
            case RoundClosed():
                if notice.negotiation != self._sample.negotiation:
                    self._sample = Sample(notice.negotiation)
                self._sample.add(notice)
                self._sample_grew = True
            case Joined():
                self._members.add(notice.id)
            case Left():
                self._members.discard(notice.id)
            case Concluded(failure=None):
                self._number = self._journal.last_number
                self._export(self._number)
            case LeftOut():
                self._waiting, self._changed = notice.ids, True
                self._state = "waiting" if notice.everyone else self._state
            case Deadlocked():
                self._state, self._failure, self._changed = "impasse", notice.reason, True
        if isinstance(notice, Concluded | StillSettled):
            self._failure = notice.failure if isinstance(notice, Concluded) else None
            self._state, self._changed = "impasse" if self._failure else "settled", True
            self.refresh()
        elif isinstance(notice, Joined | Left | Revised | Opened):
            self._state = "negotiating" if self._members else "waiting"
            self._failure, self._changed = None, True

    def note_details(self, **details: Any) -> None:
        """Change further keys of the status."""
        if details != self._details:
            self._details, self._changed = details, True

    def refresh(self) -> None:
        """Write the status. Call often: its age is how readers know that the utility is alive.

        A file that another program holds is left for a later call.
        """
        with suppress(InUseError):
            if self._sample_grew:
                store(self._folder.sample, self._sample.content(), private=False)
                self._sample_grew = False
        with suppress(InUseError):
            self._write_status()

    def _write_status(self) -> None:
        if self._changed:
            status = {
                "state": self._state,
                "failure": self._failure,
                "members": sorted(self._members),
                "settlements": self._number,
                **self._details,
                "late": [each for each in self._details["late"] if each in self._members],
                "waiting": sorted(self._members.intersection(self._waiting)),
            }
            store(self._folder.status, status, private=False)
            self._changed = False
        else:
            with writing_to(self._folder.status.parent):
                self._folder.status.touch()

    def stop(self) -> None:
        """Record that the market has stopped."""
        self._state, self._members, self._changed = "stopped", set(), True
        self.refresh()

    def _reconcile(self) -> None:
        """A crash may have come between the journal and the file. And a market of the first
        release has only the files, whose bills were sent then or never."""
        filed, journalled = settlement_numbers(self._folder), self._journal.numbers()
        for number in sorted(filed - journalled):
            path = settlement_file(self._folder, number)
            try:
                self._journal.add((fetch(path) or {}) | {"number": number})
            except (KeyError, TypeError):
                raise RunError(f"{path} is damaged. Restore it, or move it away.") from None
        for number in sorted(journalled - filed):
            self._export(number)

    def _export(self, number: int) -> None:
        record = self._journal.settlement(number)
        store(settlement_file(self._folder, number), record, private=False, durable=True)
