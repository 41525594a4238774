"""What the utility tells whoever runs it."""

from dataclasses import dataclass

from commonwatt.economics.billing import Accounts
from commonwatt.protocol.node import Notice
from utility_node.settings import Settings


@dataclass(frozen=True)
class Joined(Notice):
    id: str


@dataclass(frozen=True)
class Revised(Notice):
    """A member says that its valuation has changed."""

    id: str


@dataclass(frozen=True)
class Left(Notice):
    id: str
    cause: str


@dataclass(frozen=True)
class Opened(Notice):
    """A negotiation begins."""

    customers: int
    surplus_stands_in: bool  # for `balanced`, among too few customers


@dataclass(frozen=True)
class RoundClosed(Notice):
    round: int
    customers: int
    kind: str
    signal: float
    g: float  # the sum of the answers
    residual: float
    duration_ms: float  # from the first broadcast to the last answer
    messages: int  # each broadcast once, and every report


@dataclass(frozen=True)
class Concluded(Notice):
    """A negotiation is over. Bills go out only if there is no `failure`."""

    failure: str | None
    settings: Settings
    rounds: int
    ids: list[str]
    demands: list[float]
    accounts: Accounts
