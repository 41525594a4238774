"""What the utility knows of a customer."""

from dataclasses import dataclass, field

from utility_node.reminders import Reminders, RoundTrip


@dataclass
class Member:
    id: str
    connection: str
    revision: int
    heard_at: float
    customers: int = 0  # for whom a feeder answers; 0 for a customer itself
    seniority: int = 0  # lower for one that has been a member, as it is now, for longer
    billed: bool = False  # with this revision of its valuation
    round_trip: RoundTrip = field(default_factory=RoundTrip)
    doubt: Reminders | None = None  # roll calls, while it has been quiet for too long
    lost_until: float | None = None  # its will has come, but it may yet reconnect
    rivals: dict[str, str] = field(default_factory=dict)  # seats that want its place, and why not
