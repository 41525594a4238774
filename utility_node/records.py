"""Keeps a live market's settlements and its status on disk."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from commonwatt.files import writing_to
from commonwatt.market_folder import MarketFolder, store
from commonwatt.protocol.node import Notice
from utility_node.notices import Concluded, Joined, Left, Opened, Revised
from utility_node.status import last_settlement_number, settlement_file


class Records:
    def __init__(self, folder: MarketFolder) -> None:
        self._folder = folder
        self._laggards: list[str] = []
        self._number = last_settlement_number(folder)
        self._members: set[str] = set()
        self._state = "waiting"
        self._failure: str | None = None
        self._changed = True

    def note(self, notice: Notice) -> None:
        """A settlement is on disk when this returns, which is before its bills go out."""
        match notice:
            case Joined():
                self._members.add(notice.id)
            case Left():
                self._members.discard(notice.id)
            case Concluded(failure=None):
                self._number += 1
                path = settlement_file(self._folder, self._number)
                store(path, _settlement(self._number, notice), private=False, durable=True)
        if isinstance(notice, Concluded):
            self._state = "impasse" if notice.failure else "settled"
            self._failure, self._changed = notice.failure, True
            self.refresh()
        elif isinstance(notice, Joined | Left | Revised | Opened):
            self._state = "negotiating" if self._members else "waiting"
            self._failure, self._changed = None, True

    def note_laggards(self, ids: list[str]) -> None:
        if ids != self._laggards:
            self._laggards, self._changed = ids, True

    def refresh(self) -> None:
        """Call often: the status file's age is how readers know that the utility is alive."""
        if self._changed:
            status = {
                "state": self._state,
                "failure": self._failure,
                "members": sorted(self._members),
                "settlements": self._number,
                "late": [each for each in self._laggards if each in self._members],
            }
            store(self._folder.status, status, private=False)
            self._changed = False
        else:
            with writing_to(self._folder.status.parent):
                self._folder.status.touch()

    def stop(self) -> None:
        self._state, self._members, self._changed = "stopped", set(), True
        self.refresh()


@contextmanager
def keeping_records(folder: MarketFolder) -> Iterator[Records]:
    records = Records(folder)
    try:
        yield records
    finally:
        records.stop()


def _settlement(number: int, outcome: Concluded) -> dict[str, Any]:
    accounts, terms = outcome.accounts, outcome.settings
    rows = zip(outcome.ids, outcome.demands, accounts.payments, accounts.incentives, strict=True)
    return {
        "number": number,
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "cost": terms.cost,
        "game": terms.game,
        "incentive_rule": terms.incentive,
        "h": terms.h,
        "dynamics": terms.dynamics,
        "logit_noise": terms.logit_noise,
        "tolerance": terms.tolerance,
        "policy": terms.policy,
        "negotiation": outcome.negotiation,
        "rounds": outcome.rounds,
        "g": accounts.g,
        "price": accounts.price,
        "utility_balance": accounts.utility_balance,
        "customers": [
            {"id": customer_id, "q": q, "payment": payment, "incentive": incentive}
            for customer_id, q, payment, incentive in rows
        ],
    }
