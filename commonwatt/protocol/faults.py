"""Why a message is rejected."""

import json
import math
from enum import StrEnum
from typing import ClassVar

from commonwatt.limits import LARGEST_DEMAND
from commonwatt.protocol.messages import PROTOCOL_VERSION, Message


class Fault(StrEnum):
    MALFORMED = "malformed"
    OVERSIZED = "oversized"
    NOT_FINITE = "not-finite"
    NEGATIVE = "negative"
    TOO_LARGE = "too-large"
    VERSION = "other-version"
    FUTURE = "future"
    FLOOD = "flood"
    STALE = "stale"
    DUPLICATE = "duplicate"

    @property
    def innocent(self) -> bool:
        """Whether a sound customer causes these too, when signals are repeated or overtaken."""
        return self in (Fault.STALE, Fault.DUPLICATE)


class Unreadable(Message, frozen=True):
    """Stands in for a message that could not be decoded. It is never sent."""

    name: ClassVar = "unreadable"
    fault: Fault
    version: str = ""


def diagnose(payload: bytes) -> Unreadable:
    """Of a payload that its decoder has refused. This one is laxer, and reads NaN too."""
    try:
        fields = json.loads(payload)
        version, q = fields.get("v", PROTOCOL_VERSION), fields.get("q")
    except (ValueError, RecursionError, AttributeError):
        return Unreadable(Fault.MALFORMED)
    if type(version) is int and version != PROTOCOL_VERSION:
        return Unreadable(Fault.VERSION, f"{version}"[:10])
    if isinstance(q, list):  # the first entry that is no demand
        q = next(
            (
                each
                for each in q
                if type(each) not in (int, float) or not 0 <= each <= LARGEST_DEMAND
            ),
            0,
        )
    if type(q) is float and not math.isfinite(q):
        return Unreadable(Fault.NOT_FINITE)
    if type(q) not in (int, float) or 0 <= q <= LARGEST_DEMAND:
        return Unreadable(Fault.MALFORMED)
    return Unreadable(Fault.NEGATIVE if q < 0 else Fault.TOO_LARGE)
