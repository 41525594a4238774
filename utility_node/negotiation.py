"""One negotiation among a fixed set of members, from the terms to the bills."""

import math
from collections.abc import Mapping
from dataclasses import replace

from commonwatt.economics.billing import draw_up
from commonwatt.economics.cost import Cost
from commonwatt.errors import quoted
from commonwatt.limits import LARGEST_DEMAND
from commonwatt.protocol.messages import Bill, Receipt, Report, Terms
from commonwatt.protocol.node import Delivery, Output, Post
from utility_node.members import Member
from utility_node.notices import Concluded, Opened
from utility_node.rounds import Rounds
from utility_node.settings import Settings


class Negotiation:
    """Holds rounds until there is an `outcome`, then waits for a receipt of every bill."""

    def __init__(
        self, token: str, settings: Settings, cost: Cost, members: Mapping[str, Member]
    ) -> None:
        self._stands_in = (rule := settings.rule.among(len(members))) != settings.rule
        settings = replace(settings, incentive=rule.name)
        self.token, self._settings, self._cost = token, settings, cost
        # Seats are random and ids are not, so this order is the same in every run.
        self._members = dict(sorted(members.items(), key=lambda pair: pair[1].id))
        self._terms = Terms(
            negotiation=token,
            cost=settings.cost,
            game=settings.game,
            incentive=settings.incentive,
            dynamics=settings.dynamics,
            customers=len(members),
            h=settings.h,
            logit_noise=settings.logit_noise,
            timing=settings.trace,
        )
        self._rounds = Rounds(self._terms, settings, cost, self._members)
        self._reminders = settings.reminders(math.inf)
        self.unreceipted: dict[str, Bill] = {}
        self.public_failure: str | None = None
        self.outcome: Concluded | None = None

    @property
    def wake_at(self) -> float:
        return self._reminders.due if self.outcome else self._rounds.wake_at

    def open(self, now: float) -> list[Output]:
        opened = Opened(len(self._members), self._stands_in)
        return [Post(self._terms), *self._rounds.open(now), opened]

    def received(self, seat: str, delivery: Delivery, now: float) -> list[Output]:
        match message := delivery.message:
            case Report(negotiation=self.token) if self.outcome is None:
                return self._then(self._rounds.received(seat, message, delivery.size, now), now)
            case Receipt(negotiation=self.token):
                self.unreceipted.pop(seat, None)
        return []

    def silent(self, now: float) -> list[str]:
        """The seats that should be given up on. Ask before each `wake`."""
        if self.outcome is None:
            return self._rounds.exchange.silent(now)
        return list(self.unreceipted) if self._reminders.exhausted else []

    def laggards(self, now: float) -> list[str]:
        return [] if self.outcome else self._rounds.exchange.laggards(now)

    def wake(self, now: float) -> list[Output]:
        if self.outcome is None:
            return self._then(self._rounds.wake(now), now)
        self._reminders.note_sent(now)
        return self._bills()

    def _then(self, outputs: list[Output], now: float) -> list[Output]:
        return [*outputs, *self._conclude(now)] if self._rounds.over else outputs

    def _conclude(self, now: float) -> list[Output]:
        settings, search, demands = self._settings, self._rounds.search, self._rounds.demands
        ids = [member.id for member in self._members.values()]
        accounts = draw_up(self._cost, settings.game, settings.rule, demands)
        failure = culprit = None
        if not search.settled:
            failure = (
                search.stuck
                or f"demands were still moving after max_rounds = {settings.max_rounds:,}"
            )
        elif max(demands) >= LARGEST_DEMAND:
            failure = "a demand has no bound at this cost, and needs a max"
            culprit = quoted(ids[demands.index(max(demands))])
        elif not all(map(math.isfinite, accounts.payments)):
            failure = f"the bills cannot be computed at g = {accounts.g:g}"
        self.public_failure = failure  # customers do not learn who the others are
        if culprit:
            failure = f"{failure} (customer {culprit})"
        rounds = self._rounds.exchange.round
        self.outcome = Concluded(failure, settings, rounds, ids, demands, accounts, self.token)
        if failure is None:
            lines = zip(self._members, demands, accounts.incentives, accounts.payments, strict=True)
            for seat, q, incentive, payment in lines:
                self.unreceipted[seat] = Bill(
                    negotiation=self.token,
                    q=q,
                    g=accounts.g,
                    price=accounts.price,
                    incentive=incentive,
                    payment=payment,
                )
            self._reminders = settings.reminders(now)
        return [self.outcome, *self._bills()]

    def _bills(self) -> list[Output]:
        return [Post(bill, seat) for seat, bill in self.unreceipted.items()]
