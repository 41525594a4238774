"""Starts child processes, tied to their parent, if this machine can hold so many."""

import ctypes
import multiprocessing
import os
import re
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from commonwatt.errors import RunError

_PR_SET_PDEATHSIG = 1


def child_environment() -> dict[str, str]:
    """A new interpreter then imports what this one does, and nothing from its working folder."""
    search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    return {
        **os.environ,
        "PYTHONPATH": search_path,
        "PYTHONSAFEPATH": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }


def dies_with_this_process() -> Callable[[], None] | None:
    """A function for a forked child to call, after which the kernel kills it if its parent dies.

    None where the system has no such thing. The parent thread must outlive the child.
    """
    if sys.platform != "linux":
        return None
    parent, prctl = os.getpid(), ctypes.CDLL(None).prctl

    def tie() -> None:
        prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        if os.getppid() != parent:  # it died before the call
            os._exit(1)

    return tie


class Child(Protocol):
    """A process, forked or spawned. The methods are those of multiprocessing's."""

    @property
    def pid(self) -> int | None: ...

    @property
    def exitcode(self) -> int | None: ...

    def terminate(self) -> None: ...

    def kill(self) -> None: ...

    def join(self, timeout: float | None = None) -> None: ...


class _Forked:
    """multiprocessing would keep two descriptors for each child, hand them on to every later one,
    and poll all of them at each start."""

    def __init__(self, work: Callable[[], None], tie: Callable[[], None] | None) -> None:
        self._exitcode: int | None = None
        # Until the child has its own handler, ours would only set a flag in its copy of us.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        try:
            self.pid = os.fork()
            if self.pid == 0:
                _live(work, tie)
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])

    @property
    def exitcode(self) -> int | None:
        return self._reap(os.WNOHANG)

    def terminate(self) -> None:
        self._signal(signal.SIGTERM)

    def kill(self) -> None:
        self._signal(signal.SIGKILL)

    def join(self, timeout: float | None = None) -> None:
        if timeout is None:
            self._reap(0)
            return
        deadline = time.monotonic() + timeout
        while self.exitcode is None and time.monotonic() < deadline:
            time.sleep(0.005)

    def _signal(self, number: int) -> None:
        if self._exitcode is None:  # once reaped, the id may be somebody else's
            os.kill(self.pid, number)

    def _reap(self, flags: int) -> int | None:
        if self._exitcode is None and (ended := os.waitpid(self.pid, flags))[0]:
            self._exitcode = os.waitstatus_to_exitcode(ended[1])
        return self._exitcode


def _live(work: Callable[[], None], tie: Callable[[], None] | None) -> None:
    """Never returns into the parent's code."""
    status = 1
    try:
        if tie:
            tie()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
        work()
        status = 0
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else 1
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


class Spawner:
    """Starts children by forking, or by spawning where forking is not safe."""

    def __init__(self, start_method: str) -> None:
        self._forks = start_method == "fork"
        self._tie = dies_with_this_process() if self._forks else None

    def start(self, work: Callable[[], None]) -> Child:
        """Do some work in a new process."""
        if self._forks:
            return _Forked(work, self._tie)
        context: Any = multiprocessing.get_context("spawn")
        child: Child = context.Process(target=work)
        child.start()  # type: ignore[attr-defined]
        return child

    def anyone_ended(self) -> bool:
        """Whether a child may have ended. One system call, however many there are."""
        if sys.platform != "linux":
            return True
        try:
            return os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT) is not None
        except ChildProcessError:
            return False


_SPARE_DESCRIPTORS = 32
# Rather too little than too much: a run that would fit must not be refused.
_BASE_MIB, _FORKED_MIB, _SPAWNED_MIB = 100, 3, 40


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


def _room_in(group: Path) -> list[float]:
    for limit, used in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
        with suppress(OSError, ValueError, KeyError):  # "max" is no number, and no limit
            statistics = dict(
                line.split() for line in (group / "memory.stat").read_text().splitlines()
            )
            return [int((group / limit).read_text()) - int(statistics[used])]
    return []
