"""What the utility knows of a customer."""

from dataclasses import dataclass


@dataclass
class Member:
    id: str
    connection: str
    revision: int
