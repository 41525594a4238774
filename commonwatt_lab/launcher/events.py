"""News for the launcher: one JSON line each, on the standard output that all processes share."""

import json
import os
from contextlib import suppress
from enum import StrEnum


class Event(StrEnum):
    BROKER_STARTED = "broker-started"  # kind, pid, port
    NODE_STARTED = "node-started"  # customer (an index; null for the utility), pid
    ALL_STARTED = "all-started"
    RESTARTING = "restarting"  # who
    JOINED = "joined"  # id
    OPENED = "opened"
    ROUND = "round"  # the fields of RoundClosed
    SAID = "said"  # text
    NODE_FAILED = "node-failed"  # customer, reason, excused (the fault is its own plug-in's)
    NODE_EXITED = "node-exited"  # customer, status
    RUN_FAILED = "run-failed"  # reason


def emit(event: Event, **fields: object) -> None:
    # One short write, which a pipe keeps whole. If the launcher is gone, the warden will notice.
    short = {key: value[:900] if isinstance(value, str) else value for key, value in fields.items()}
    with suppress(BrokenPipeError):
        line = json.dumps({"event": event, **short}, ensure_ascii=False)
        os.write(1, line.encode(errors="replace") + b"\n")
