"""Every customer's demand at the end of a negotiation, and which member answers for it."""

import math
from collections.abc import Mapping, Sequence

from commonwatt.economics.billing import Accounts
from commonwatt.economics.cost import Cost
from commonwatt.errors import quoted
from commonwatt.limits import LARGEST_DEMAND
from commonwatt.protocol.messages import Bill
from utility_node.members import Member
from utility_node.statements import Statements

_BOUNDLESS = LARGEST_DEMAND * (1 - 1e-9)  # a feeder's sum is rounded
_UNBOUNDED = "its demand has no bound at this cost, and needs a max"


class Ledger:
    def __init__(
        self,
        members: Mapping[str, Member],
        reports: Sequence[float],
        statements: Statements | None,
    ) -> None:
        self.ids: list[str] = []
        self.demands: list[float] = []
        self.culprits: dict[str, str] = {}
        self._spans: dict[str, slice] = {}
        self._reports = dict(zip(members, reports, strict=True))
        taken = {member.id for member in members.values() if not member.customers}
        for (seat, member), q in zip(members.items(), reports, strict=True):
            ids, demands = [member.id], [q]
            if member.customers and statements:
                listed = statements.listed_by(seat, q)
                if listed is None:
                    mismatch = "its customers' demands are not what it reported"
                    self.culprits[seat] = _UNBOUNDED if q >= _BOUNDLESS else mismatch
                    continue
                ids, demands = listed
                if twin := _first_taken(ids, taken):
                    self.culprits[seat] = f"the id {quoted(twin)} of one of its customers is taken"
            self._spans[seat] = slice(len(self.ids), len(self.ids) + len(ids))
            self.ids += ids
            self.demands += demands

    def absurd(self, cost: Cost, limit: float) -> dict[str, str]:
        """Judged only at rest: on the way there, a sound customer may name any demand."""
        largest = {seat: max(self.demands[span]) for seat, span in self._spans.items()}
        if not math.isfinite(cost.total(math.fsum(self.demands))):
            seat = max(largest, key=largest.__getitem__)
            return {seat: "its demand is beyond what the cost can price"}
        if limit >= LARGEST_DEMAND:
            return {seat: _UNBOUNDED for seat, q in self._reports.items() if q >= _BOUNDLESS}
        return {
            seat: f"a demand of {q:g} is above max_demand = {limit:g}"
            for seat, q in largest.items()
            if q > limit
        }

    def bills(self, token: str, accounts: Accounts) -> dict[str, Bill]:
        """By seat. A feeder's is the sum of its customers'."""
        return {
            seat: Bill(
                negotiation=token,
                q=min(math.fsum(self.demands[span]), LARGEST_DEMAND),
                g=accounts.g,
                price=accounts.price,
                incentive=math.fsum(accounts.incentives[span]),
                payment=math.fsum(accounts.payments[span]),
            )
            for seat, span in self._spans.items()
        }


def _first_taken(ids: Sequence[str], taken: set[str]) -> str | None:
    for name in ids:
        if name in taken:
            return name
        taken.add(name)
    return None
