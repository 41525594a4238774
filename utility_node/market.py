"""The utility's state machine: it negotiates among whoever the door has let in."""

from collections.abc import Iterable, Mapping, Sequence

from commonwatt.limits import REDIAL_S
from commonwatt.protocol.faults import Fault
from commonwatt.protocol.messages import (
    Closing,
    Impasse,
    Items,
    PeriodReport,
    Receipt,
    Report,
    RollCall,
)
from commonwatt.protocol.node import Delivery, Output, Post
from utility_node.agenda import Agenda
from utility_node.deliveries import Deliveries
from utility_node.door import Door
from utility_node.members import Member
from utility_node.memory import Memory, fingerprint
from utility_node.negotiation import Negotiation
from utility_node.notices import Joined, Left, Receipted, Revised, StillSettled
from utility_node.settings import Settings

_ASKED_FOR = Report, PeriodReport, Items
_START_WAIT = 2  # in multiples of drop_after_s, since a customer may first have to load its Python
_ABORTS_BORNE = 3  # then newcomers wait for the next negotiation
_NOT_COME = "it did not connect within {:g} s"
_NOT_BACK = "it did not return within {:g} s of the restart"


class Market:
    """Negotiates once `expected` customers are members, and those `invited` have come or been given
    up on; then again whenever the members change.

    With `once`, it closes after the first outcome; `failure` then says why, if nothing settled.
    With `personal_logins`, each login is one customer.
    `token` makes this utility's negotiations distinct from any earlier one's.
    """

    def __init__(
        self,
        settings: Settings,
        token: str,
        expected: int = 0,
        once: bool = False,
        personal_logins: bool = False,
        invited: Sequence[str] = (),
        memory: Memory | None = None,
    ) -> None:
        self.settings, self._token, self._once = settings, token, once
        self.memory = memory or Memory()
        self._door = Door(settings, personal_logins, self.memory.members)
        self._roster, self._timer = self._door.roster, self._door.roster.timer
        self._deliveries = Deliveries(settings, self._roster.members, self._timer)
        self._checks_newcomers = not invited  # a scenario has checked those that it invites
        self.rejected = self._door.discipline.rejected
        self._negotiation: Negotiation | None = None
        self._opened = self._aborts = self._earlier_signals = 0
        self._steady: set[str] = set()  # the seats of the last negotiation
        self._closing, self.finished = self.memory.closing, False
        self.failure: str | None = None
        crashed, returning = self.memory.crashed, self.memory.members
        has_begun = crashed and (self._closing if once else self.memory.settled_for)
        self._agenda = Agenda(0 if has_begun or expected == 1 else expected)
        if crashed or returning:
            # After an orderly stop, its members may well have been stopped too.
            patience_s = REDIAL_S + (settings.drop_after_s if crashed else REDIAL_S)
            self._agenda.await_ids(returning, patience_s, _NOT_BACK, 0.0)
            self._agenda.call_the_roll(min(settings.retry_ms / 1000, patience_s / 5))
            self._agenda.want(0.0)
        else:
            self.invite(invited, 0.0)

    @property
    def wake_at(self) -> float:
        under_way = self._negotiation or self._agenda
        others = self._roster.wake_at, self._deliveries.wake_at, self._door.discipline.wake_at
        return min(under_way.wake_at, *others)

    def farewell(self, connection: str, will: bool = False) -> None:
        return None

    def connected(self, connection: str, now: float) -> list[Output]:
        for part in (self._roster, self._deliveries, self._agenda, self._negotiation):
            if part:
                part.forgive(now)
        return [*self._door.listening(), Post(RollCall())]

    def laggards(self, now: float) -> list[str]:
        """The ids of those who are holding the rounds up."""
        seats = self._negotiation.exchange.laggards(now) if self._negotiation else []
        return sorted(self._roster.members[seat].id for seat in seats)

    def change_terms(self, settings: Settings, now: float) -> None:
        if settings != self.settings:
            self.settings = settings
            self._abort()
            self._agenda.want(now)

    def invite(self, ids: Iterable[str], now: float) -> None:
        """Hold no round until these have joined, or been given up on."""
        present = {member.id for member in self._roster.members.values()}
        if absent := [each for each in ids if each not in present]:
            self._abort()
            self._agenda.await_ids(absent, _START_WAIT * self.settings.drop_after_s, _NOT_COME, now)

    def give_up_on(self, ids: Iterable[str], cause: str, now: float) -> list[Output]:
        """If any of these is awaited, it will not come."""
        return self._agenda.give_up_on(ids, cause, now)

    def received(self, delivery: Delivery, now: float) -> list[Output]:
        seat, message, size = delivery.seat, delivery.message, delivery.size
        if seat is None or self.finished:
            return []
        member, negotiation = self._roster.members.get(seat), self._negotiation
        outputs: list[Output] = []
        if member and isinstance(message, _ASKED_FOR):
            outputs = self._roster.heard(member, now)
            answer: list[Output] | Fault = Fault.STALE
            if negotiation and isinstance(message, Items):
                answer = negotiation.itemised(seat, message, now)
            elif negotiation and not isinstance(message, Items):
                answer = negotiation.reported(seat, message, size, now)
            if not isinstance(answer, Fault):
                outputs += answer
                return self._move_on(outputs, now) if negotiation and negotiation.over else outputs
            self._timer.leftover(member.round_trip, now)
            outputs += self._door.reject(seat, answer)
        elif member and isinstance(message, Receipt):
            self._deliveries.receipted(seat, message.negotiation, now)
            outputs = [*self._roster.heard(member, now), Receipted(member.id, message.negotiation)]
        return self._move_on(
            [*outputs, *self._door.handle(seat, delivery, self._signals, now)], now
        )

    def wake(self, now: float) -> list[Output]:
        """Does one thing that is due. `wake_at` tells if there is more."""
        negotiation, roster = self._negotiation, self._roster
        if now >= roster.wake_at:
            checked = roster.check_presence(now, negotiation.members if negotiation else ())
            outputs = self._door.watch(checked, self._signals, now)
        elif now >= self._deliveries.wake_at:
            outputs = self._deliveries.wake(now)
        elif now >= self._door.discipline.wake_at:
            outputs = self._door.lift_bars(now)
        elif negotiation is None:
            agenda = self._agenda
            outputs = agenda.wake(now, self._timer.idle_at) if agenda.awaited else self._open(now)
        elif silent := negotiation.silent(now):
            dropped = [output for seat in silent for output in roster.drop(seat)]
            outputs = self._door.watch(dropped, self._signals, now)
        else:
            outputs = negotiation.wake(now)
        return self._move_on(outputs, now)

    @property
    def _signals(self) -> int:
        return self._earlier_signals + (self._negotiation.signals_sent if self._negotiation else 0)

    def _move_on(self, outputs: list[Output], now: float) -> list[Output]:
        if self._negotiation and self._negotiation.over:
            outputs += self._end(self._negotiation, now)
        for notice in list(outputs):
            if isinstance(notice, Joined | Left | Revised) and notice.seat:
                outputs += self._note_change(notice, notice.seat, now)
        if self._closing and not (self._deliveries.pending or self._agenda.awaited):
            self.finished = True
            outputs.append(Post(Closing(failure=self.failure)))
        return outputs

    def _note_change(self, notice: Joined | Left | Revised, seat: str, now: float) -> list[Output]:
        invited = notice.id in self._agenda.awaited
        takes_part = self._negotiation and seat in self._negotiation.members
        if takes_part or (isinstance(notice, Joined) and self._aborts < _ABORTS_BORNE):
            self._abort()
        bills: list[Output] = []
        if isinstance(notice, Joined):
            self._agenda.note_arrival(notice.id, now)
            bills = self._deliveries.send(((seat, b) for b in self.memory.owed(notice.id)), now)
        elif isinstance(notice, Left):
            self._deliveries.forget(seat)
        self._agenda.want(now, at_once=self._once and (invited or not self._opened))
        return [*bills, *self._agenda.note_members(len(self._roster.members))]

    def _abort(self) -> None:
        if self._negotiation:
            self._aborts += not self._once  # there, a newcomer would get no second chance
            self._earlier_signals, self._negotiation = self._signals, None

    def _open(self, now: float) -> list[Output]:
        self._agenda.note_opened()
        members = self._roster.members
        if self._closing:
            return []
        if not members:
            if self._once:
                self._closing, self.failure = True, "every customer left"
            return []
        if not self._opened and fingerprint(self.settings, members) == self.memory.settled_for:
            self._opened = 1
            if not self._once:
                self._note_settlement(members)
                return [StillSettled()]
        if self._aborts >= _ABORTS_BORNE and set() < self._steady & members.keys() < members.keys():
            members = {seat: each for seat, each in members.items() if seat in self._steady}
            self._agenda.want(now)
        self._opened += 1
        self._steady = set(members)
        token = f"{self._token}-{self._opened}"
        self._negotiation = Negotiation(
            token, self.settings, members, self._timer, self._checks_newcomers
        )
        return self._negotiation.open(now)

    def _end(self, negotiation: Negotiation, now: float) -> list[Output]:
        self._earlier_signals, self._negotiation = self._signals, None
        outputs: list[Output] = []
        for seat, cause in negotiation.culprits.items():
            outputs += self._door.expel(seat, cause, now)
        for seat, reason in negotiation.refused.items():
            outputs += self._door.refuse(seat, reason, self._signals, now)
        if outputs:
            return outputs
        self._aborts = 0
        self._door.discipline.note_outcome()
        self._closing, self.failure = self._once, negotiation.failure if self._once else None
        if negotiation.failure is None:
            self._note_settlement(negotiation.members)
            return self._deliveries.send(negotiation.bills.items(), now)
        impasse = Impasse(negotiation=negotiation.token, reason=negotiation.failure)
        return [] if self._once else [Post(impasse)]

    def _note_settlement(self, members: Mapping[str, Member]) -> None:
        self._agenda.note_settlement()
        for member in members.values():
            member.billed = True
