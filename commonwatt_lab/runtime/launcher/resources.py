"""Whether this machine has the memory and the descriptors for a run."""

import re
import sys
from contextlib import suppress
from pathlib import Path

from commonwatt.errors import RunError

_SPARE_DESCRIPTORS = 32
# Rather too little than too much: a run that would fit must not be refused.
_BASE_MIB, _FORKED_MIB, _SPAWNED_MIB = 100, 3, 27


def check_resources(processes: int, connections: int, forked: bool) -> None:
    """Refuse a run that would take the machine down. `connections` are those to our own broker."""
    if (limit := _descriptor_limit()) < (needed := connections + _SPARE_DESCRIPTORS):
        raise RunError(
            f"the broker needs {needed:,} file descriptors, and the limit is {limit:,}. "
            f"Raise it (ulimit -n {needed}), or use fewer customers."
        )
    needed_mib = _BASE_MIB + processes * (_FORKED_MIB if forked else _SPAWNED_MIB)
    if (free_mib := free_memory() / 2**20) < needed_mib:
        raise RunError(
            f"{processes:,} processes need at least {needed_mib:,} MiB of memory, and "
            f"{free_mib:,.0f} MiB are free. Free some, or use fewer customers."
        )


def allow_all_descriptors() -> None:
    """Raise this process's limit on open files as far as it may."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(OSError, ValueError):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (max(soft, min(_descriptor_limit(), 65_536)), hard)
            )


def _descriptor_limit() -> int:
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    return 10_240 if hard == resource.RLIM_INFINITY else hard  # all that macOS really gives


def free_memory(root: Path = Path("/")) -> float:
    """The bytes that are left: the least of the machine's and of any control group's."""
    if sys.platform != "linux":
        import psutil

        return psutil.virtual_memory().available + _free_swap()
    room = [float("inf")]
    with suppress(OSError):
        text = (root / "proc/meminfo").read_text()
        if kibibytes := re.findall(r"^(?:MemAvailable|SwapFree): +(\d+)", text, re.MULTILINE):
            room.append(1024 * sum(map(int, kibibytes)))
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                for each in (Path(group), *Path(group).parents):
                    room += _room_in(root / "sys/fs/cgroup" / controllers / each.relative_to("/"))
    return min(room)


def _free_swap() -> float:
    import psutil

    with suppress(OSError, RuntimeError):  # Windows may have its performance counters off
        return psutil.swap_memory().free
    return 0


def _room_in(group: Path) -> list[float]:
    for limit, used in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
        with suppress(OSError, ValueError, KeyError):  # "max" is no number, and no limit
            statistics = dict(
                line.split() for line in (group / "memory.stat").read_text().splitlines()
            )
            return [int((group / limit).read_text()) - int(statistics[used])]
    return []
