"""One negotiation among a fixed set of members, from the terms to the bills."""

import math
from collections.abc import Mapping
from dataclasses import replace

from commonwatt.economics.billing import Accounts, draw_up
from commonwatt.economics.cost import Cost
from commonwatt.limits import LARGEST_DEMAND
from commonwatt.protocol.faults import Fault
from commonwatt.protocol.messages import Bill, Report, Terms
from commonwatt.protocol.node import Output, Post
from utility_node.members import Member
from utility_node.memory import fingerprint
from utility_node.notices import Concluded, Opened
from utility_node.rounds import Rounds
from utility_node.settings import Settings


class Negotiation:
    """Once `over`, it has `bills`, or a `failure`, or `culprits` without whom to try again."""

    def __init__(
        self, token: str, settings: Settings, cost: Cost, members: Mapping[str, Member]
    ) -> None:
        self._fingerprint = fingerprint(settings, members)
        self._stands_in = (rule := settings.rule.among(len(members))) != settings.rule
        settings = replace(settings, incentive=rule.name)
        self.token, self._settings, self._cost = token, settings, cost
        # Seats are random and ids are not, so this order is the same in every run.
        self.members = dict(sorted(members.items(), key=lambda pair: pair[1].id))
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
        self._rounds = Rounds(self._terms, settings, cost, self.members)
        self.exchange = self._rounds.exchange
        self.over = False
        self.bills: dict[str, Bill] = {}  # by seat
        self.culprits: dict[str, str] = {}  # what each seat did
        self.failure: str | None = None

    @property
    def wake_at(self) -> float:
        return self._rounds.wake_at

    def open(self, now: float) -> list[Output]:
        opened = Opened(len(self.members), self._stands_in)
        return [Post(self._terms), *self._rounds.open(now), opened]

    def forgive(self, now: float) -> None:
        self.exchange.forgive(now)

    def received(self, seat: str, report: Report, size: int, now: float) -> list[Output] | Fault:
        if report.negotiation != self.token or seat not in self.members:
            return Fault.STALE
        return self.exchange.hear(seat, report, size, now) or self._then(
            self._rounds.heard(seat, now)
        )

    def wake(self, now: float) -> list[Output]:
        return self._then(self._rounds.wake(now))

    def _then(self, outputs: list[Output]) -> list[Output]:
        self.over = self._rounds.over
        return [*outputs, *self._conclude()] if self.over else outputs

    def _conclude(self) -> list[Output]:
        settings, search, demands = self._settings, self._rounds.search, self._rounds.demands
        seats = list(self.members)
        self.culprits = {seats[index]: cause for index, cause in search.culprits.items()}
        if search.settled:
            self.culprits = {seats[index]: cause for index, cause in self._absurd(demands).items()}
        if self.culprits:
            return []
        accounts = draw_up(self._cost, settings.game, settings.rule, demands)
        if not search.settled:
            limit = f"demands were still moving after max_rounds = {settings.max_rounds:,}"
            self.failure = search.stuck or limit
        elif not all(map(math.isfinite, accounts.payments)):
            self.failure = f"the bills cannot be computed at g = {accounts.g:g}"
        else:
            self.bills = dict(zip(seats, self._bills(demands, accounts), strict=True))
        ids = [member.id for member in self.members.values()]
        facts = self.failure, settings, self.exchange.round, ids, demands, accounts
        return [Concluded(*facts, self.token, self._fingerprint)]

    def _absurd(self, demands: list[float]) -> dict[int, str]:
        """Judged only at rest: on the way there, a sound customer may name any demand."""
        limit = self._settings.max_demand
        if not math.isfinite(self._cost.total(math.fsum(demands))):
            return {demands.index(max(demands)): "its demand is beyond what the cost can price"}
        if limit >= LARGEST_DEMAND:
            unbounded = (index for index, q in enumerate(demands) if q >= LARGEST_DEMAND)
            return dict.fromkeys(unbounded, "its demand has no bound at this cost, and needs a max")
        return {
            index: f"its demand of {q:g} is above max_demand = {limit:g}"
            for index, q in enumerate(demands)
            if q > limit
        }

    def _bills(self, demands: list[float], accounts: Accounts) -> list[Bill]:
        common = {"negotiation": self.token, "g": accounts.g, "price": accounts.price}
        lines = zip(demands, accounts.incentives, accounts.payments, strict=True)
        return [
            Bill.model_validate(common | {"q": q, "incentive": incentive, "payment": payment})
            for q, incentive, payment in lines
        ]
