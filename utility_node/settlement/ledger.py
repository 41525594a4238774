"""Every customer's demand at the end of a negotiation, and which member answers for it."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from commonwatt.economics.billing import Accounts
from commonwatt.economics.cost import Cost
from commonwatt.errors import quoted
from commonwatt.limits import LARGEST_DEMAND, SMALLEST_DEMAND
from commonwatt.protocol.messages import AnyBill, Bill, PeriodBill
from commonwatt.series import Floats, by_periods
from utility_node.membership.roster import Member
from utility_node.settlement.statements import Statements

_BOUNDLESS = LARGEST_DEMAND * (1 - 1e-9)  # a feeder's sum is rounded
_UNBOUNDED = "its demand has no bound at this cost, and needs a max"


def add_up_to(demands: Floats, sums: Floats) -> bool:
    """Whether these rows have these sums, but for rounding."""
    cancelled = -np.minimum(demands, 0.0).sum(axis=0)
    slack = 1e-9 * (abs(sums) + cancelled) + SMALLEST_DEMAND
    return bool((abs(demands.sum(axis=0) - sums) <= slack).all())


class Ledger:
    """Turns the last reports and statements into bills.

    `reports` and `demands` have a column for each period.
    """

    def __init__(
        self, members: Mapping[str, Member], reports: Floats, statements: Statements | None
    ) -> None:
        self.ids: list[str] = []
        self.culprits: dict[str, str] = {}
        self._spans: dict[str, slice] = {}
        self._peaks = dict(zip(members, abs(reports).max(axis=1).tolist(), strict=True))
        self._members = members
        rows = [reports[:0]]
        for (seat, member), report in zip(members.items(), reports, strict=True):
            ids, demands = [member.id], report[None]
            if member.customers and statements:
                listed = statements.listed_by(seat, len(report))
                if listed is None or not add_up_to(listed[1], report):
                    mismatch = "its customers' demands are not what it reported"
                    self.culprits[seat] = _UNBOUNDED if report.max() >= _BOUNDLESS else mismatch
                    continue
                ids, demands = listed
            self._spans[seat] = slice(len(self.ids), len(self.ids) + len(ids))
            self.ids += ids
            rows.append(demands)
        self.demands: Floats = np.concatenate(rows)

    def absurd(self, costs: Sequence[Cost], limit: float) -> dict[str, str]:
        """The seats whose demands cannot be billed, and why.

        Judged only at rest: on the way there, a sound customer may name any demand.
        """
        totals = self.demands.sum(axis=0).tolist()
        if not all(math.isfinite(cost.total(g)) for cost, g in zip(costs, totals, strict=True)):
            return {self.largest_newcomer(): "its demand is beyond what the cost can price"}
        if limit >= LARGEST_DEMAND:
            return {seat: _UNBOUNDED for seat, q in self._peaks.items() if q >= _BOUNDLESS}
        return {
            seat: f"a demand of {q:g} is above max_demand = {limit:g}"
            for seat, span in self._spans.items()
            if (q := float(abs(self.demands[span]).max())) > limit
        }

    def largest_newcomer(self) -> str:
        """The seat with the largest demand, among those never billed if there are any."""
        return max(
            self._spans, key=lambda seat: (not self._members[seat].billed, self._peaks[seat])
        )

    def twins(self) -> dict[str, str]:
        """The seats that bring an id which a feeder's customer, or an earlier member, has."""
        if len(set(self.ids)) == len(self.ids):
            return {}
        taken, refused = set[str](), {}
        for seat in sorted(self._spans, key=lambda seat: self._members[seat].seniority):
            own = Counter(self.ids[self._spans[seat]])
            if twin := next((name for name in own if name in taken or own[name] > 1), None):
                refused[seat] = f"the id {quoted(twin)} is taken. Choose another."
            else:
                taken.update(own)
        return refused

    def bills(self, token: str, accounts: Accounts) -> dict[str, AnyBill]:
        """By seat. A feeder's is the sum of its customers'."""
        bills: dict[str, AnyBill] = {}
        g, price = by_periods(accounts.g), by_periods(accounts.price)
        for seat, span in self._spans.items():
            q = self.demands[span].sum(axis=0).clip(-LARGEST_DEMAND, LARGEST_DEMAND).tolist()
            money = math.fsum(accounts.incentives[span]), math.fsum(accounts.payments[span])
            standing = accounts.standing_charge * (span.stop - span.start)
            rest = *money, standing or None
            if len(q) > 1:
                bills[seat] = PeriodBill(token, q, g, price, *rest)
            else:
                bills[seat] = Bill(token, q[0], g[0], price[0], *rest)
        return bills
