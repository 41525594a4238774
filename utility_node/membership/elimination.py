"""Finds the member who spoils masked negotiations, by holding some among fewer members."""

from collections.abc import Mapping

from commonwatt.limits import USUAL_CROWD
from utility_node.membership.roster import Member

_MORE_TURNS = 8  # than it takes to leave each member of the smallest test out once


class Elimination:
    """Bisects the members, ranked by seniority, for the first with whom a negotiation fails.

    No test has fewer than three members, unless the market has just three, nor fewer than any of
    them insists on. If the smallest such test fails, the first member goes to the end of the line.
    With `with_statements`, the fault showed only in the final demands, so tests need them too.
    """

    def __init__(self, members: Mapping[str, Member], cause: str, with_statements: bool) -> None:
        self.members, self.cause, self.with_statements = members, cause, with_statements
        self._least = min(USUAL_CROWD, len(members) - 1)
        self._order = sorted(members, key=lambda seat: self._rank(members[seat]))
        self._passed, self._failed = 0, len(members)  # so many of the first were tested together
        self._turns = 0

    @property
    def suspect(self) -> str:
        """The seat to remove, once there is no further test."""
        return self._order[self._failed - 1]

    @property
    def can_test(self) -> bool:
        """Whether any member can be left out, given the crowds that the others insist on."""
        return len(self._order) == 1 or bool(self._sizes())

    @property
    def is_proven(self) -> bool:
        """Whether the last failure differed from a success by the suspect alone."""
        return self._failed - self._passed == 1

    def next_test(self) -> dict[str, Member] | None:
        """The members among whom to negotiate next, if that can tell any more."""
        while not (sizes := self._sizes()):
            most = _MORE_TURNS + max(each.crowd for each in self.members.values())
            if self._passed or self._turns >= min(len(self._order) - 1, most):
                return None
            self._order, self._turns = [*self._order[1:], self._order[0]], self._turns + 1
            self._failed = len(self._order)
        size = min(sizes, key=lambda each: abs(2 * each - self._passed - self._failed))
        return {seat: self.members[seat] for seat in self._order[:size]}

    def note(self, size: int, failed: bool) -> None:
        """Take the outcome of a test among so many."""
        self._passed, self._failed = (self._passed, size) if failed else (size, self._failed)

    def _rank(self, member: Member) -> tuple[int, int]:
        return max(member.crowd, self._least), member.seniority

    def _sizes(self) -> list[int]:
        sizes, needed = [], self._least
        for size, seat in enumerate(self._order[: self._failed - 1], start=1):
            needed = max(needed, self.members[seat].crowd)
            sizes += [size] * (size >= needed and size > self._passed)
        return sizes
