"""What the utility tells whoever runs it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from commonwatt.economics.billing import Accounts
from commonwatt.economics.series import Series
from commonwatt.protocol.faults import Fault
from commonwatt.protocol.messages import AnyBill
from commonwatt.protocol.node import Notice
from utility_node.settings import Settings


@dataclass(frozen=True)
class Joined(Notice):
    id: str
    seat: str


@dataclass(frozen=True)
class Revised(Notice):
    """A member says that its valuation has changed."""

    id: str
    seat: str


@dataclass(frozen=True)
class Left(Notice):
    id: str
    cause: str
    seat: str | None  # None for one that was awaited, and never came


@dataclass(frozen=True)
class Slow(Notice):
    """These will be dropped unless they answer."""

    ids: list[str]


@dataclass(frozen=True)
class Missing(Notice):
    """These are awaited, and will be given up on."""

    ids: list[str]


@dataclass(frozen=True)
class TooFew(Notice):
    """A member has left before the first settlement, which now waits for others."""

    lacking: int


@dataclass(frozen=True)
class Flapping(Notice):
    id: str
    barred: bool


@dataclass(frozen=True)
class Rejected(Notice):
    """The first of its kind from this sender. `Market.rejected` has the counts."""

    name: str
    fault: Fault


@dataclass(frozen=True)
class Receipted(Notice):
    id: str
    negotiation: str


@dataclass(frozen=True)
class StillSettled(Notice):
    """After a restart, the last settlement holds for the same members."""


@dataclass(frozen=True)
class Opened(Notice):
    """A negotiation begins."""

    customers: int
    surplus_stands_in: bool  # for `balanced`, among too few customers


class ReportUsed(NamedTuple):
    """One member's part in a round. The times are None if the report came in an earlier one."""

    id: str
    q: float
    age: int  # rounds since the signal that it answers
    age_ms: float
    round_trip_ms: float | None
    compute_ms: float | None


@dataclass(frozen=True)
class RoundClosed(Notice):
    """But for `reports`, these are the columns of rounds.csv."""

    round: int
    customers: int
    kind: str
    signal: float
    g: float  # the sum of the answers
    residual: float
    duration_ms: float
    messages: int  # each signal once, however many hear it, and every report
    bytes: int  # of their payloads
    retransmissions: int
    late: int
    duplicates: int
    complete: bool  # every member answered this round's one signal
    reused: int  # members whose report answers an earlier round
    oldest_age: int
    slowest: str
    price: float
    negotiation: str
    elapsed_ms: float  # since that negotiation's first signal
    reports: Sequence[ReportUsed] = ()  # only if traced


@dataclass(frozen=True)
class Concluded(Notice):
    """A negotiation is over. Bills go out only if there is no `failure`."""

    failure: str | None
    settings: Settings
    rounds: int
    ids: list[str]
    demands: list[Series]
    accounts: Accounts
    negotiation: str
    fingerprint: str = field(compare=False)
    bills: Mapping[str, AnyBill] = field(default_factory=dict)  # by the id of a member
    warnings: Sequence[str] = ()
