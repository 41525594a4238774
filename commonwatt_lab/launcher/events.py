"""News for the launcher: one JSON line each, on the standard output that all processes share."""

import json
import os
from contextlib import suppress
from enum import StrEnum


class Event(StrEnum):
    BROKER_STARTED = "broker-started"  # kind, pid
    NODE_STARTED = "node-started"  # customer (an index; null for the utility), pid
    JOINED = "joined"  # id
    LEFT = "left"  # id, cause
    OPENED = "opened"
    ROUND = "round"  # the fields of RoundClosed
    NODE_FAILED = "node-failed"  # customer, reason
    NODE_EXITED = "node-exited"  # customer, status
    RUN_FAILED = "run-failed"  # reason


def emit(event: Event, **fields: object) -> None:
    # One short write, which a pipe keeps whole. If the launcher is gone, the warden will notice.
    short = {key: value[:300] if isinstance(value, str) else value for key, value in fields.items()}
    with suppress(BrokenPipeError):
        os.write(1, json.dumps({"event": event, **short}).encode() + b"\n")
