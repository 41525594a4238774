"""The signals and reports of one negotiation: who was asked what, and who has answered."""

import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from commonwatt.economics.rules import Policy
from commonwatt.economics.series import Series
from commonwatt.protocol.faults import Fault
from commonwatt.protocol.messages import (
    MOST_BUSY,
    AnyReport,
    AnySignal,
    Signal,
    SignalKind,
    Terms,
    tag_of,
)
from commonwatt.protocol.node import Output, Post
from utility_node.members import Member
from utility_node.notices import Slow
from utility_node.reminders import USUAL_RETRY_S, Reminders, RetryTimer
from utility_node.search import Search
from utility_node.searches import PeriodSearch
from utility_node.settings import Settings

_NOTICEABLE_S = 0.05


@dataclass(eq=False)
class Question:
    signal: AnySignal
    size: int
    round: int  # the signal's own number too, except under `async`
    asked_at: float
    reminders: Reminders
    repeated: set[str] = field(default_factory=set)  # to these seats
    may_be_lost: bool = False  # there was an outage, or a repeat has brought an answer


class Answer(NamedTuple):
    question: Question
    q: Series
    step: float  # from the same member's answer before
    round_trip_s: float
    compute_ms: float | None


@dataclass
class Tally:
    messages: int = 0
    bytes: int = 0
    retransmissions: int = 0
    late: int = 0
    duplicates: int = 0


class Exchange:
    """A member owes one answer at a time. Several steps taken on totals that do not hold the
    earlier ones yet would make the demands oscillate."""

    def __init__(
        self, terms: Terms, settings: Settings, members: Mapping[str, Member], timer: RetryTimer
    ) -> None:
        self._terms, self._settings, self._members, self._timer = terms, settings, members, timer
        self._signals = 0
        self.sent = 0  # repeats too
        self.round = 0
        self.owed: dict[str, Question] = {}  # by seat, the oldest first
        self.latest: dict[str, Answer] = {}
        self.heard: dict[str, None] = {}  # in this round, in order of first arrival
        self.tally = Tally()
        self.remind_at = math.inf  # never too late, but may be too early

    def begin_round(self) -> None:
        self.round += 1
        self.heard, self.tally = {}, Tally()

    def ask_all(self, search: Search | PeriodSearch, now: float, spare_busy: bool) -> Post:
        """One broadcast. With `spare_busy`, it excuses those who still owe an answer."""
        busy = self.owed if spare_busy and len(self.owed) <= MOST_BUSY else {}
        tags = tuple(tag_of(self._members[seat].connection) for seat in busy)
        if not busy:
            self.remind_at = math.inf
        occasion = self._terms.negotiation, self._signals + 1
        if isinstance(search, PeriodSearch):
            question = self._pose(search.signal(*occasion), now)
        else:
            question = self._pose(Signal(*occasion, search.kind, search.value, tags), now)
        self.owed = busy | {seat: question for seat in self._members if seat not in busy}
        return self._send(question)

    def ask_one(self, seat: str, now: float) -> Post:
        """Tell one member the total as it stands."""
        g = math.fsum(answer.q for answer in self.latest.values())
        self.owed[seat] = self._pose(
            Signal(self._terms.negotiation, self._signals + 1, SignalKind.TOTAL, g), now
        )
        return self._send(self.owed[seat], seat)

    def hear(self, seat: str, report: AnyReport, size: int, now: float) -> Fault | None:
        """None if the report is the answer that this member owed."""
        tally, question, last = self.tally, self.owed.get(seat), self.latest.get(seat)
        tally.messages += 1
        tally.bytes += size
        trip = self._members[seat].round_trip
        if question is None or not self._answers(report, question):
            if report.round > self._signals:
                return Fault.FUTURE
            if last and report.round <= last.question.signal.round:
                tally.duplicates += 1
                if report.round < last.question.signal.round:
                    return Fault.STALE
                if seat in last.question.repeated:  # needlessly: the first sending was answered
                    last.question.repeated.remove(seat)
                    self._timer.measure(trip, last.round_trip_s)
                return Fault.DUPLICATE
            tally.late += 1
            return Fault.STALE
        if question.round < self.round and self._settings.policy is not Policy.ASYNC:
            tally.late += 1
        del self.owed[seat]
        step = report.q - last.q if last and type(report.q) is float else math.inf
        took_s = now - question.asked_at
        self._timer.answered(trip, question.asked_at, now)
        if seat in question.repeated:  # which sending it answers is not known (Karn's rule)
            question.may_be_lost = True
        else:
            self._timer.measure(trip, took_s)
        self.latest[seat] = Answer(question, report.q, step, took_s, report.compute_ms)
        self.heard[seat] = None
        return None

    def forgive(self, now: float) -> None:
        for question in set(self.owed.values()):
            question.reminders = self._settings.reminders(now, after_outage=True)
            question.may_be_lost = True
            self.remind_at = min(self.remind_at, question.reminders.due)

    def age_of(self, answer: Answer) -> int:
        """In rounds. Under `async`, a signal for each member counts as one."""
        signals_since = self._signals - answer.question.signal.round
        if self._settings.policy is Policy.ASYNC:
            return signals_since // len(self._members)
        return signals_since

    def silent(self, now: float) -> list[str]:
        """The seats that have had all their reminders."""
        due = self._due(now).items()
        return [seat for question, seats in due if question.reminders.exhausted for seat in seats]

    def remind(self, now: float) -> list[Output]:
        """Ask those who are missing again, each on its own topic."""
        posts: list[Output] = []
        for question, seats in self._due(now).items():
            for seat in self._to_remind(question, seats):
                if seat not in self.latest or question.reminders.overdue:
                    posts.append(Post(self._terms, seat))
                posts.append(self._send(question, seat))
                question.repeated.add(seat)
                self.tally.retransmissions += 1
            if question.reminders.newly_overdue():
                posts.append(Slow([self._members[seat].id for seat in seats]))
            question.reminders.note_sent(now)
        self.remind_at = min((each.reminders.due for each in self.owed.values()), default=math.inf)
        return posts

    def laggards(self, now: float) -> list[str]:
        """The seats that take far longer than most: over the answer they owe, or their last."""
        trips = {seat: answer.round_trip_s for seat, answer in self.latest.items()}
        usual_s = statistics.median_low(trips.values()) if trips else USUAL_RETRY_S
        for seat, question in self.owed.items():
            trips[seat] = max(trips.get(seat, 0.0), now - question.asked_at)
        return [seat for seat, took_s in trips.items() if took_s > 3 * usual_s + _NOTICEABLE_S]

    def _to_remind(self, question: Question, missing: list[str]) -> list[str]:
        """When half are missing, a stall is likelier than so many losses. One repeat tells."""
        reminders = question.reminders
        if question.may_be_lost or reminders.overdue or 2 * len(missing) < len(self._members):
            return missing
        return [missing[reminders.sent % len(missing)]]

    def _answers(self, report: AnyReport, question: Question) -> bool:
        """An answer to a later broadcast will do. A member that overlooked its tag there will
        never go back to the question that it owes."""
        latest = question.signal.round if self._settings.policy is Policy.ASYNC else self._signals
        return question.signal.round <= report.round <= latest

    def _pose(self, signal: AnySignal, now: float) -> Question:
        self._signals += 1
        reminders = self._settings.reminders(now)
        self.remind_at = min(self.remind_at, reminders.due)
        return Question(signal, len(signal.payload()), self.round, now, reminders)

    def _send(self, question: Question, seat: str | None = None) -> Post:
        self.sent += 1
        self.tally.messages += 1
        self.tally.bytes += question.size
        return Post(question.signal, seat)

    def _due(self, now: float) -> dict[Question, list[str]]:
        due: dict[Question, list[str]] = {}
        for seat, question in self.owed.items():
            if question.reminders.due <= now:
                due.setdefault(question, []).append(seat)
        for question, seats in list(due.items()):
            timeout_s = self._timer.timeout_for(self._members[seat].round_trip for seat in seats)
            if not self._timer.is_due(question.reminders, timeout_s, now):
                del due[question]
        return due
