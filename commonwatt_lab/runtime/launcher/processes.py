"""Starts child processes, tied to their parent."""

import ctypes
import multiprocessing
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from commonwatt.portable import stop_after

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
        deadline = time.perf_counter() + timeout
        while self.exitcode is None and time.perf_counter() < deadline:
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


class _Spawned:
    """It is asked to stop through a pipe, since Windows has no signal for that. The pipe also
    closes if its parent dies."""

    def __init__(self, work: Callable[[], None]) -> None:
        context = multiprocessing.get_context("spawn")
        far_end, self._lifeline = context.Pipe(duplex=False)
        self._process = context.Process(target=_live_until, args=(far_end, work))
        with far_end:
            self._process.start()
        self.pid, self.kill, self.join = self._process.pid, self._process.kill, self._process.join

    @property
    def exitcode(self) -> int | None:
        return self._process.exitcode

    def terminate(self) -> None:
        self._lifeline.close()


def _live_until(closed: Any, work: Callable[[], None]) -> None:
    stop_after(closed.recv_bytes)
    work()


class Spawner:
    """Starts children by forking, or by spawning where forking is not safe."""

    def __init__(self, start_method: str) -> None:
        self._forks = start_method == "fork"
        self._tie = dies_with_this_process() if self._forks else None

    def start(self, work: Callable[[], None]) -> Child:
        """Do some work in a new process."""
        return _Forked(work, self._tie) if self._forks else _Spawned(work)

    def anyone_ended(self) -> bool:
        """Whether a child may have ended. One system call, however many there are."""
        if sys.platform != "linux":
            return True
        try:
            return os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT) is not None
        except ChildProcessError:
            return False
