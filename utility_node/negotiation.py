"""One negotiation among a fixed set of members, from the terms to the bills."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

from commonwatt.economics.billing import draw_up_periods
from commonwatt.economics.series import total_of
from commonwatt.protocol.faults import Fault
from commonwatt.protocol.messages import AnyBill, AnyReport, Items, Terms
from commonwatt.protocol.node import Output, Post
from utility_node.ledger import Ledger
from utility_node.members import Member
from utility_node.memory import fingerprint
from utility_node.notices import Concluded, Opened
from utility_node.rounds import Rounds
from utility_node.settings import Settings
from utility_node.statements import Statements


class Negotiation:
    """Once `over`, it has `bills`, or a `failure`, or `culprits` without whom to try again."""

    def __init__(self, token: str, settings: Settings, members: Mapping[str, Member]) -> None:
        self._fingerprint = fingerprint(settings, members)
        count = sum(member.customers or 1 for member in members.values())
        self._stands_in = (rule := settings.rule.among(count)) != settings.rule
        settings = replace(settings, incentive=rule.name).for_members(len(members))
        self.token, self._settings = token, settings
        # Seats are random and ids are not, so this order is the same in every run.
        self.members = dict(sorted(members.items(), key=lambda pair: pair[1].id))
        self._terms = Terms(
            negotiation=token,
            cost=settings.cost,
            game=settings.game,
            incentive=settings.incentive,
            dynamics=settings.dynamics,
            customers=count,
            h=settings.h,
            logit_noise=settings.logit_noise,
            timing=settings.trace,
            periods=settings.periods,
            later_costs=settings.later_costs,
        )
        self._rounds = Rounds(self._terms, settings, self.members)
        self._statements: Statements | None = None
        self.exchange = self._rounds.exchange
        self._list_length = settings.periods * (settings.periods > 1)  # of a report's q
        self.over = False
        self.bills: dict[str, AnyBill] = {}  # by seat
        self.culprits: dict[str, str] = {}  # what each seat did
        self.failure: str | None = None

    @property
    def wake_at(self) -> float:
        return (self._statements or self._rounds).wake_at

    @property
    def owing(self) -> Collection[str]:
        return (self._statements or self.exchange).owed

    def open(self, now: float) -> list[Output]:
        opened = Opened(self._terms.customers, self._stands_in)
        return [Post(self._terms), *self._rounds.open(now), opened]

    def forgive(self, now: float) -> None:
        (self._statements or self.exchange).forgive(now)

    def silent(self, now: float) -> list[str]:
        """The seats that should be given up on. Ask before each `wake`."""
        return (self._statements or self.exchange).silent(now)

    def reported(self, seat: str, report: AnyReport, size: int, now: float) -> list[Output] | Fault:
        if report.negotiation != self.token or seat not in self.members or self._statements:
            return Fault.STALE
        if (len(report.q) if isinstance(report.q, list) else 0) != self._list_length:
            return Fault.MALFORMED
        if fault := self.exchange.hear(seat, report, size, now):
            return fault
        outputs = self._rounds.heard(seat, now)
        return [*outputs, *self._after_rounds(now)] if self._rounds.over else outputs

    def itemised(self, seat: str, items: Items, now: float) -> list[Output] | Fault:
        if items.negotiation != self.token or self._statements is None:
            return Fault.STALE
        outputs = self._statements.received(seat, items, now)
        return outputs if isinstance(outputs, Fault) or self._statements.owed else self._conclude()

    def wake(self, now: float) -> list[Output]:
        if self._statements:
            return self._statements.wake(now)
        outputs = self._rounds.wake(now)
        return [*outputs, *self._after_rounds(now)] if self._rounds.over else outputs

    def _after_rounds(self, now: float) -> list[Output]:
        seats = list(self.members)
        self.culprits = {seats[at]: cause for at, cause in self._rounds.search.culprits.items()}
        feeders = {seat: member for seat, member in self.members.items() if member.customers}
        if self.culprits or not feeders:
            return self._conclude()
        self._statements = Statements(self.token, self._settings, feeders, now)
        return self._statements.open()

    def _conclude(self) -> list[Output]:
        self.over, settings, search = True, self._settings, self._rounds.search
        if self.culprits:
            return []
        ledger = Ledger(
            self.members, self._rounds.demands.reshape(len(self.members), -1), self._statements
        )
        if search.settled:
            self.culprits = ledger.culprits or ledger.absurd(settings.costs, settings.max_demand)
        if self.culprits:
            return []
        accounts = draw_up_periods(settings.costs, settings.game, settings.rule, ledger.demands)
        if not search.settled:
            limit = f"demands were still moving after max_rounds = {settings.max_rounds:,}"
            self.failure = search.stuck or limit
        elif not all(map(math.isfinite, accounts.payments)):
            self.failure = f"the bills cannot be computed at g = {total_of(accounts.g):g}"
        else:
            self.bills = ledger.bills(self.token, accounts)
        demands = (ledger.demands if self._list_length else ledger.demands[:, 0]).tolist()
        facts = self.failure, settings, self.exchange.round, ledger.ids, demands, accounts
        bills = {self.members[seat].id: bill for seat, bill in self.bills.items()}
        return [Concluded(*facts, self.token, self._fingerprint, bills)]
