"""Rounds among a fixed set of members, from the terms to the bills."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from commonwatt.economics.billing import draw_up
from commonwatt.economics.cost import Cost
from commonwatt.economics.rules import Dynamics
from commonwatt.errors import quoted
from commonwatt.limits import LARGEST_DEMAND
from commonwatt.protocol.messages import Bill, Message, Receipt, Report, Signal, Terms
from commonwatt.protocol.node import Output, Post
from utility_node.notices import Concluded, Opened, RoundClosed
from utility_node.probe import Probe
from utility_node.search import Search
from utility_node.settings import Settings
from utility_node.totals import Totals

REPEAT_AFTER_S = 1.0
SILENCE_LIMIT_S = 10.0


class Negotiation:
    """Waits for every member in every round, then for a receipt of every bill.

    `awaited` holds the seats that owe an answer; the negotiation is over when it is empty.
    """

    def __init__(
        self, token: str, settings: Settings, cost: Cost, ids_by_seat: Mapping[str, str]
    ) -> None:
        self._stands_in = (rule := settings.rule.among(len(ids_by_seat))) != settings.rule
        settings = replace(settings, incentive=rule.name)
        self.token, self._settings, self._cost = token, settings, cost
        # Seats are random and ids are not, so this order is the same in every run.
        self._seats = sorted(ids_by_seat, key=ids_by_seat.__getitem__)
        self._ids = [ids_by_seat[seat] for seat in self._seats]
        self._terms = Terms(
            negotiation=token,
            cost=settings.cost,
            game=settings.game,
            incentive=settings.incentive,
            dynamics=settings.dynamics,
            customers=len(self._seats),
            h=settings.h,
            logit_noise=settings.logit_noise,
        )
        method = Probe if settings.dynamics is Dynamics.PROBE else Totals
        self._search: Search = method(cost, settings.game, settings.tolerance)
        self._round = self._messages = self._repeats = 0
        self._asked_at = 0.0
        self._answers: dict[str, float] = {}
        self._bills: dict[str, Bill] = {}
        self.awaited: set[str] = set()
        self.public_failure: str | None = None
        self.outcome: Concluded | None = None
        self.wake_at = math.inf

    def open(self, now: float) -> list[Output]:
        return [Post(self._terms), self._next_round(now), Opened(len(self._seats), self._stands_in)]

    def received(self, seat: str, message: Message, now: float) -> list[Output]:
        match message:
            case Report(negotiation=self.token) if self.outcome is None:
                self._messages += 1
                if message.round == self._round and seat in self.awaited:
                    self._answers[seat] = message.q
                    self.awaited.remove(seat)
                    if not self.awaited:
                        return self._close_round(now)
            case Receipt(negotiation=self.token) if self.outcome is not None:
                self.awaited.discard(seat)
        return []

    @property
    def out_of_patience(self) -> bool:
        # Counted in repeats, not seconds: a pause of the utility's own is nobody else's fault.
        return (self._repeats + 1) * REPEAT_AFTER_S >= SILENCE_LIMIT_S

    def repeat(self, now: float) -> list[Output]:
        """Send again whatever is unanswered; QoS 0 may have lost it."""
        self._repeats += 1
        self.wake_at = now + REPEAT_AFTER_S
        if self.outcome is not None:
            return self._unacknowledged_bills()
        return [Post(self._terms), self._signal()]

    def _await_all(self, now: float) -> None:
        self.awaited = set(self._seats)
        self._asked_at, self._repeats, self.wake_at = now, 0, now + REPEAT_AFTER_S

    def _next_round(self, now: float) -> Post:
        self._round += 1
        self._messages = 0
        self._await_all(now)
        return self._signal()

    def _signal(self) -> Post:
        self._messages += 1
        kind, value = self._search.kind, self._search.value
        return Post(Signal(negotiation=self.token, round=self._round, kind=kind, value=value))

    def _close_round(self, now: float) -> list[Output]:
        search = self._search
        kind, signal = search.kind, search.value
        demands = [self._answers[seat] for seat in self._seats]
        search.hear(np.array(demands))
        record = RoundClosed(
            round=self._round,
            customers=len(demands),
            kind=kind,
            signal=signal,
            g=math.fsum(demands),
            residual=search.residual,
            duration_ms=1000 * (now - self._asked_at),
            messages=self._messages,
        )
        if search.settled or search.stuck or self._round >= self._settings.max_rounds:
            return [record, *self._conclude(demands, now)]
        return [self._next_round(now), record]

    def _conclude(self, demands: list[float], now: float) -> list[Output]:
        settings = self._settings
        accounts = draw_up(self._cost, settings.game, settings.rule, demands)
        failure = culprit = None
        if not self._search.settled:
            failure = (
                self._search.stuck
                or f"demands were still moving after max_rounds = {settings.max_rounds:,}"
            )
        elif max(demands) >= LARGEST_DEMAND:
            failure = "a demand has no bound at this cost, and needs a max"
            culprit = quoted(self._ids[demands.index(max(demands))])
        elif not all(map(math.isfinite, accounts.payments)):
            failure = f"the bills cannot be computed at g = {accounts.g:g}"
        self.public_failure = failure  # customers do not learn who the others are
        if culprit:
            failure = f"{failure} (customer {culprit})"
        self.outcome = Concluded(failure, settings, self._round, self._ids, demands, accounts)
        if failure is None:
            lines = zip(self._seats, demands, accounts.incentives, accounts.payments, strict=True)
            for seat, q, incentive, payment in lines:
                self._bills[seat] = Bill(
                    negotiation=self.token,
                    q=q,
                    g=accounts.g,
                    price=accounts.price,
                    incentive=incentive,
                    payment=payment,
                )
            self._await_all(now)
        return [self.outcome, *self._unacknowledged_bills()]

    def _unacknowledged_bills(self) -> list[Output]:
        return [Post(self._bills[seat], seat) for seat in self._seats if seat in self.awaited]
