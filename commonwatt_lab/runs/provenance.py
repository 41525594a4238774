"""What a run was made with, and on what."""

import functools
import os
import platform
import re
import subprocess
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from commonwatt import __version__
from commonwatt_lab.results import RESULT_FORMAT
from commonwatt_lab.runtime.brokers import EMBEDDED, MOSQUITTO, find_program
from commonwatt_lab.scenarios.scenario import Scenario

_LIBRARIES = ("numpy", "scipy", "paho-mqtt", "msgspec")


def provenance_of(
    scenario: Scenario, source: str | None, simulated: bool, trace: bool
) -> dict[str, Any]:
    return {
        "format": RESULT_FORMAT,
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "scenario": source,
        "seed": scenario.seed,
        "simulated": simulated,
        "trace": trace,
        "qos": scenario.network.get("qos", 0),
        "versions": versions(),
        "machine": machine(),
    }


def about_broker(name: str) -> dict[str, Any]:
    """The version is known only of a broker that runs here."""
    return {"broker": name, "broker_version": _version(name)}


@functools.cache
def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"commonwatt": __version__, "python": platform.python_version(), **libraries}


@functools.cache
def machine() -> dict[str, Any]:
    processor, memory_gib = platform.machine(), None
    with suppress(OSError):
        if named := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            processor = named[1]
    with suppress(AttributeError, ValueError):
        memory_gib = round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30, 1)
    return {
        "host": platform.node(),
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
        "processor": processor,
        "cores": len(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else os.cpu_count(),
        "memory_gib": memory_gib,
    }


@functools.cache
def _version(kind: str) -> str | None:
    if kind in (MOSQUITTO, EMBEDDED) and (program := find_program(kind)):
        with suppress(OSError, subprocess.SubprocessError):
            command = [program, "-h" if kind == MOSQUITTO else "-v"]
            said = subprocess.run(command, capture_output=True, text=True, timeout=5).stdout
            return said.partition("\n")[0] or None
    return None
