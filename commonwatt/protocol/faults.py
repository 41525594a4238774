"""Why a message is rejected."""

import math
from enum import StrEnum

from pydantic import ValidationError

from commonwatt.protocol.messages import Message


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


class Unreadable(Message):
    """Stands in for a message that could not be decoded. It is never sent."""

    name = "unreadable"
    fault: Fault
    version: str = ""


def diagnose(error: ValidationError) -> Unreadable:
    given = {problem["loc"]: problem["input"] for problem in error.errors()}
    if type(version := given.get(("v",))) is int:
        return Unreadable(fault=Fault.VERSION, version=f"{version}"[:10])
    q = given.get(("q",))
    if isinstance(q, bool) or not isinstance(q, int | float):
        return Unreadable(fault=Fault.MALFORMED)
    if isinstance(q, float) and not math.isfinite(q):
        return Unreadable(fault=Fault.NOT_FINITE)
    return Unreadable(fault=Fault.NEGATIVE if q < 0 else Fault.TOO_LARGE)
