"""What a market knows of its past. The journal keeps it."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from commonwatt.protocol.messages import AnyBill
from utility_node.members import Member
from utility_node.settings import Settings


@dataclass(frozen=True)
class Memory:
    members: Sequence[str] | None = None  # None unless a negotiation had opened before a crash
    settled_for: str | None = None  # the fingerprint of the last settlement
    closing: bool = False  # a market that settles once has done so
    owed: Callable[[str], Sequence[AnyBill]] = lambda _: ()  # a customer's unreceipted bills


def fingerprint(settings: Settings, members: Mapping[str, Member]) -> str:
    """The same only for the same terms, among the same processes with the same valuations."""
    present = sorted((member.id, seat, member.revision) for seat, member in members.items())
    return hashlib.sha256(repr((settings, present)).encode()).hexdigest()
