"""What the utility knows of a customer."""

from dataclasses import dataclass, field

from utility_node.reminders import Reminders


@dataclass
class Member:
    id: str
    connection: str
    revision: int
    heard_at: float
    customers: int = 0  # for whom a feeder answers; 0 for a customer itself
    doubt: Reminders | None = None  # roll calls, while it has been quiet for too long
    lost_until: float | None = None  # its will has come, but it may yet reconnect
    rivals: dict[str, str] = field(default_factory=dict)  # seats that want its place, and why not
