"""Tells a container's health check that its process is at work."""

import os
from pathlib import Path


def beat() -> None:
    if path := os.environ.get("COMMONWATT_HEARTBEAT"):
        Path(path).touch()
