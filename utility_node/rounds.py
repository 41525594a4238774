"""Opens and closes rounds as the policy says, until the search has ended."""

import math
from collections.abc import Mapping

import numpy as np

from commonwatt.economics.rules import Policy
from commonwatt.economics.series import mean_price, total_of
from commonwatt.expressions.operations import Floats
from commonwatt.protocol.messages import AnySignal, PeriodSignal
from commonwatt.protocol.node import Output, Post
from utility_node.exchange import Exchange
from utility_node.members import Member
from utility_node.notices import ReportUsed, RoundClosed
from utility_node.reminders import RetryTimer
from utility_node.search import Search
from utility_node.searches import PeriodSearch
from utility_node.settings import Settings
from utility_node.totals import Totals


class Rounds:
    """The first round and the confirming ones wait for every member, whatever the policy. Only
    rounds that all have answered can settle a search."""

    def __init__(
        self,
        token: str,
        settings: Settings,
        members: Mapping[str, Member],
        search: Search | PeriodSearch,
        timer: RetryTimer,
    ) -> None:
        self.token, self._settings, self._costs = token, settings, settings.costs
        self._members, self.search = members, search
        self.terms = settings.terms(token, sum(each.customers or 1 for each in members.values()))
        self.exchange = Exchange(self.terms, settings, members, timer)
        self._policy = Policy.ALL  # of the round under way
        self._needed = len(members)  # answers that end it
        self._opened_at = self._began_at = 0.0
        self._deadline = math.inf
        self.demands: Floats = np.empty(0)
        self.over = False

    @property
    def wake_at(self) -> float:
        return min(self._deadline, self.exchange.remind_at)

    def open(self, now: float) -> list[Output]:
        self._opened_at = now
        return [Post(self.terms), *self._begin(now)]

    def heard(self, seat: str, now: float) -> list[Output]:
        """The exchange has taken an answer from this seat."""
        if self._may_close():
            return self._close(now)
        return [self.exchange.ask_one(seat, now)] if self._policy is Policy.ASYNC else []

    def wake(self, now: float) -> list[Output]:
        if now < self._deadline:
            return self.exchange.remind(now)
        self._deadline, self._needed = math.inf, 1  # a round with no news would be no round
        return self._close(now) if self._may_close() else []

    def _may_close(self) -> bool:
        exchange = self.exchange
        if len(exchange.heard) < self._needed:
            return False
        if self._policy is Policy.ASYNC or not exchange.owed:
            return True
        oldest = next(iter(exchange.owed.values()))
        return exchange.round - oldest.round < self._settings.max_missed

    def _begin(self, now: float) -> list[Output]:
        settings, exchange, search = self._settings, self.exchange, self.search
        exchange.begin_round()
        loose = exchange.round > 1 and isinstance(search, Totals) and not search.needs_everyone
        self._policy = settings.policy if loose else Policy.ALL
        self._began_at, self._deadline, self._needed = now, math.inf, len(self._members)
        if self._policy is Policy.DEADLINE:
            self._deadline = now + settings.deadline_ms / 1000
        elif self._policy is Policy.QUORUM:
            self._needed = math.ceil(round(settings.quorum * len(self._members), 9))
        elif self._policy is Policy.ASYNC and exchange.owed:
            idle = [seat for seat in self._members if seat not in exchange.owed]
            return [exchange.ask_one(seat, now) for seat in idle]
        spare_busy = self._policy is not Policy.ALL
        return [exchange.ask_all(search, now, spare_busy)]

    def _close(self, now: float) -> list[Output]:
        exchange, search = self.exchange, self.search
        answers = [exchange.latest[seat] for seat in self._members]
        self.demands = np.array([answer.q for answer in answers], dtype=float)
        kind, signal = self._call(answers[0].question.signal)
        ages = list(map(exchange.age_of, answers))
        complete = not any(ages) and len({answer.question for answer in answers}) == 1
        if complete:
            search.hear(self.demands)
        else:
            assert isinstance(search, Totals)
            search.glimpse(self.demands, np.array([answer.step for answer in answers]))
        totals = list(map(math.fsum, self.demands.T.reshape(len(self._costs), -1).tolist()))
        prices = [cost.price(g) for cost, g in zip(self._costs, totals, strict=True)]
        record = RoundClosed(
            round=exchange.round,
            customers=self.terms.customers,
            kind=kind,
            signal=signal,
            g=math.fsum(totals),
            residual=search.residual,
            duration_ms=1000 * (now - self._began_at),
            **vars(exchange.tally),
            complete=complete,
            reused=len(ages) - ages.count(0),
            oldest_age=max(ages),
            slowest=self._slowest(),
            price=mean_price(totals, prices) if len(totals) > 1 else prices[0],
            negotiation=self.token,
            elapsed_ms=1000 * (now - self._opened_at),
            reports=self._trace(now) if self._settings.trace else (),
        )
        self.over = bool(
            search.settled
            or search.stuck
            or search.culprits
            or exchange.round >= self._settings.max_rounds
        )
        return [record] if self.over else [*self._begin(now), record]

    def _call(self, sent: AnySignal) -> tuple[str, float]:
        """What the round asked. Several periods' numbers are summed up by their mean."""
        if isinstance(sent, PeriodSignal):
            kind = sent.kinds[0] if len(sent.kinds) == 1 else "various"
            return kind, math.fsum(sent.values) / len(sent.values)
        assert not isinstance(self.search, PeriodSearch)
        return self.search.kind, self.search.value

    def _slowest(self) -> str:
        """Whoever the round has missed for longest or, if nobody, whose report came last. In a
        simulation all may come at once, and then nobody is the slowest."""
        exchange = self.exchange
        if exchange.owed and self._policy is not Policy.ASYNC:
            return self._members[next(iter(exchange.owed))].id
        first, last = next(iter(exchange.heard)), next(reversed(exchange.heard))
        tied = (
            first != last
            and exchange.latest[first].round_trip_s == exchange.latest[last].round_trip_s
        )
        return "" if tied else self._members[last].id

    def _trace(self, now: float) -> list[ReportUsed]:
        exchange, used = self.exchange, []
        for seat, member in self._members.items():
            question, q, _, round_trip_s, compute_ms = answer = exchange.latest[seat]
            age = exchange.age_of(answer), 1000 * (now - question.asked_at)
            times = (1000 * round_trip_s, compute_ms) if seat in exchange.heard else (None, None)
            used.append(ReportUsed(member.id, total_of(q), *age, *times))
        return used
