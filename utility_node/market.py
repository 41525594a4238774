"""The utility's state machine: who is a member, and when to negotiate."""

import math

from commonwatt.economics.cost import Cost
from commonwatt.errors import quoted
from commonwatt.protocol.messages import (
    Closing,
    Goodbye,
    Hello,
    Impasse,
    Refusal,
    RollCall,
    Welcome,
)
from commonwatt.protocol.node import Delivery, Output, Post
from utility_node.members import Member
from utility_node.negotiation import Negotiation
from utility_node.notices import Joined, Left, Revised
from utility_node.settings import Settings

# Customers tend to come and go in crowds: wait for a lull, but not for ever.
_LULL_S = 0.2
_LONGEST_GATHERING_S = 2.0


class Market:
    """Negotiates once `expected` customers have joined, and again whenever the members change.

    With `once`, it closes after the first outcome; `failure` then says why, if nothing settled.
    With `personal_logins`, each login is one customer.
    `token` makes this utility's negotiations distinct from any earlier one's.
    """

    def __init__(
        self,
        settings: Settings,
        token: str,
        expected: int = 1,
        once: bool = False,
        personal_logins: bool = False,
    ) -> None:
        self.settings, self._token, self._once = settings, token, once
        self._personal_logins = personal_logins
        self._cost = Cost(settings.cost)
        self._members: dict[str, Member] = {}
        self._seats_by_id: dict[str, str] = {}
        self._expected = expected
        self._arrived: set[str] = set()  # until the first negotiation, also those who left again
        self._negotiation: Negotiation | None = None
        self._opened = 0
        self._open_at = self._open_by = math.inf
        self.finished = False
        self.failure: str | None = None

    @property
    def wake_at(self) -> float:
        return self._negotiation.wake_at if self._negotiation else self._open_at

    def farewell(self, connection: str) -> None:
        return None

    def connected(self, connection: str, now: float) -> list[Output]:
        return [Post(RollCall())]

    def laggards(self, now: float) -> list[str]:
        """The ids of those who are holding the rounds up."""
        seats = self._negotiation.laggards(now) if self._negotiation else []
        return sorted(self._members[seat].id for seat in seats)

    def change_terms(self, settings: Settings, now: float) -> None:
        if settings != self.settings:
            self.settings, self._cost = settings, Cost(settings.cost)
            self._reopen_soon(now)

    def received(self, delivery: Delivery, now: float) -> list[Output]:
        seat, message, _ = delivery
        if seat is None or self.finished:
            return []
        if isinstance(message, Hello):
            return self._admit(seat, message, now)
        if seat not in self._members:
            return []
        if isinstance(message, Goodbye):
            if message.connection != self._members[seat].connection:
                return []  # the will of a connection that has since been replaced
            return [self._remove(seat, "it disconnected", now), *self._move_on()]
        if self._negotiation is None:
            return []
        return [*self._negotiation.received(seat, delivery, now), *self._move_on()]

    def wake(self, now: float) -> list[Output]:
        if self._negotiation is None:
            return self._open(now)
        if not (silent := self._negotiation.silent(now)):
            return [*self._negotiation.wake(now), *self._move_on()]
        outputs: list[Output] = []
        for seat in silent:
            cause = f"it was silent for {self.settings.drop_after_s:g} s"
            outputs.append(self._remove(seat, cause, now))
            outputs.append(Post(RollCall(), seat))  # it rejoins on reading this, if it ever does
        return [*outputs, *self._move_on()]

    def _admit(self, seat: str, hello: Hello, now: float) -> list[Output]:
        welcome = Post(Welcome(), seat)
        if member := self._members.get(seat):
            member.connection = hello.connection
            if member.revision == hello.revision:
                return [welcome]
            member.revision = hello.revision
            self._reopen_soon(now)
            return [welcome, Revised(member.id)]
        if reason := self._objection(seat, hello.id):
            return [Post(Refusal(reason=reason), seat)]
        self._members[seat] = Member(hello.id, hello.connection, hello.revision)
        self._seats_by_id[hello.id] = seat
        if not self._opened:
            self._arrived.add(hello.id)
        self._reopen_soon(now)
        return [welcome, Joined(hello.id)]

    def _objection(self, seat: str, customer_id: str) -> str | None:
        if customer_id in self._seats_by_id:
            return f"the id {quoted(customer_id)} is taken. Choose another."
        login = seat.partition("/")[0] + "/"
        if self._personal_logins and any(other.startswith(login) for other in self._members):
            return "this login is in use. Get another with `commonwatt invite`."
        return None

    def _remove(self, seat: str, cause: str, now: float) -> Left:
        member = self._members.pop(seat)
        del self._seats_by_id[member.id]
        if self._negotiation:
            self._negotiation.unreceipted.pop(seat, None)
        self._reopen_soon(now)
        return Left(member.id, cause)

    def _reopen_soon(self, now: float) -> None:
        if self._negotiation and self._negotiation.outcome is None:
            self._negotiation = None  # its terms no longer hold; bills, though, are still owed
        self._open_by = min(self._open_by, now + _LONGEST_GATHERING_S)
        self._open_at = min(now + _LULL_S, self._open_by)
        if len(self._arrived) < self._expected:
            self._open_at = self._open_by = math.inf
        elif self._once and not self._opened:
            self._open_at = now

    def _open(self, now: float) -> list[Output]:
        self._open_at = self._open_by = math.inf
        if not self._members:
            return self._close("every customer left") if self._once else []
        self._opened += 1
        token = f"{self._token}-{self._opened}"
        self._negotiation = Negotiation(token, self.settings, self._cost, self._members)
        return self._negotiation.open(now)

    def _move_on(self) -> list[Output]:
        negotiation = self._negotiation
        if negotiation is None or negotiation.outcome is None or negotiation.unreceipted:
            return []
        self._negotiation = None
        failure = negotiation.public_failure
        if self._once:
            return self._close(failure)
        return [Post(Impasse(negotiation=negotiation.token, reason=failure))] if failure else []

    def _close(self, failure: str | None) -> list[Output]:
        self.finished, self.failure = True, failure
        return [Post(Closing(failure=failure))]
