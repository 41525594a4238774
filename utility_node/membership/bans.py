"""Counts what is rejected, and keeps out for a while those who disturb the market."""

import math
from collections import Counter, OrderedDict
from dataclasses import dataclass

from commonwatt.protocol.messages import Fault

BAN_S = 60.0
_WINDOW_S = 30.0
_FLOOD, _ANSWERS_PER_SIGNAL = 1000, 4  # a link may double both the signal and the report
_FLAPS = 5
_MOST_REMEMBERED = 10_000
_OTHERS = "(others)"
Rejections = dict[str, Counter[Fault]]  # by name


@dataclass(frozen=True)
class Ban:
    """Why somebody is kept out, and until when."""

    until: float
    name: str
    reason: str
    muted: bool  # its messages are not even fetched from the broker


class Bans:
    """Counts faults, floods and changes, and keeps the bans.

    Owners are seats, or logins where those are personal. Names are ids where one is known.
    """

    def __init__(self) -> None:
        self.rejected: Rejections = {}
        self._window_ends, self._signals_before = -math.inf, 0
        self._unasked: Counter[str] = Counter()
        self._changes: Counter[str] = Counter()  # in this window
        self._disruptions: Counter[str] = Counter()  # since the last outcome
        self._bans: OrderedDict[str, Ban] = OrderedDict()  # the oldest first

    def reject(self, name: str, fault: Fault) -> bool:
        """Count a fault. Tells whether it is this sender's first of the kind."""
        if name not in self.rejected and len(self.rejected) >= _MOST_REMEMBERED:
            name = _OTHERS
        counts = self.rejected.setdefault(name, Counter())
        counts[fault] += 1
        return counts[fault] == 1

    def floods(self, owner: str, signals_sent: int, now: float) -> bool:
        """Count a message that answers no open question. Tells whether there are too many."""
        self._roll(signals_sent, now)
        self._unasked[owner] += 1
        allowed = _FLOOD + _ANSWERS_PER_SIGNAL * (signals_sent - self._signals_before)
        return self._unasked[owner] > allowed

    def flaps(self, name: str, signals_sent: int, now: float) -> tuple[bool, bool]:
        """Count a departure or a new valuation. Tells whether to name it, and whether to ban it:
        that is only for one who lets no negotiation end."""
        self._roll(signals_sent, now)
        self._changes[name] += 1
        self._disruptions[name] += 1
        return self._changes[name] == _FLAPS, self._disruptions[name] >= _FLAPS

    def note_outcome(self) -> None:
        """A negotiation has ended, so nobody has been preventing that."""
        self._disruptions.clear()

    def ban(self, keys: list[str], name: str, reason: str, now: float, muted: bool = False) -> None:
        """Keep these owners and ids out for BAN_S."""
        for key in keys:
            self._bans.pop(key, None)
            self._bans[key] = Ban(now + BAN_S, name, reason, muted)
            self._disruptions.pop(key, None)
            self._unasked.pop(key, None)

    def ban_on(self, *keys: str) -> Ban | None:
        """The ban on any of these, if there is one."""
        return next((self._bans[key] for key in keys if key in self._bans), None)

    @property
    def anyone_muted(self) -> bool:
        """Whether the utility has to listen to its members one by one."""
        return any(ban.muted for ban in self._bans.values())

    @property
    def wake_at(self) -> float:
        return next(iter(self._bans.values())).until if self._bans else math.inf

    def lift_bans(self, now: float) -> None:
        """End the bans that have run out."""
        while self.wake_at <= now:
            self._bans.popitem(last=False)

    def _roll(self, signals_sent: int, now: float) -> None:
        if (
            now >= self._window_ends
            or len(self._unasked) + len(self._changes) > 10 * _MOST_REMEMBERED
        ):
            self._window_ends, self._signals_before = now + _WINDOW_S, signals_sent
            self._unasked.clear()
            self._changes.clear()
            if len(self._disruptions) > _MOST_REMEMBERED:
                self._disruptions.clear()
