"""Starting and stopping processes in ways that also work on Windows."""

import ctypes
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import BinaryIO

WINDOWS = sys.platform == "win32"
# A child's `creationflags`. Elsewhere, a new session or process group keeps Ctrl-C from it.
NO_CTRL_C = 0x200 if WINDOWS else 0  # CREATE_NEW_PROCESS_GROUP
LONGEST_WAIT_S = 0.1 if WINDOWS else 5.0  # there, no signal interrupts a wait on sockets
_EXTENDED_LIMITS, _KILL_ON_JOB_CLOSE = 9, 0x2000


def take_input() -> BinaryIO:
    """Standard input for the caller alone. Everything else then finds it empty.

    On Windows, while one thread waits on a pipe, loading a library hangs in every process that has
    this pipe as its standard input.
    """
    own = os.fdopen(os.dup(0), "rb", buffering=0)
    with open(os.devnull, "rb") as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), 0)
    return own


def stop_after(wait: Callable[[], object]) -> None:
    """Once `wait` has returned or failed, in a thread, this process gets a SIGTERM to handle."""

    def watch() -> None:
        with suppress(OSError, EOFError):
            wait()
        if WINDOWS:  # where os.kill would end it with no handler
            signal.raise_signal(signal.SIGTERM)
        else:
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()


@cache
def sharpen_timers() -> None:
    """Let this process's waits end within a millisecond. On Windows they overrun by up to 15.6."""
    if sys.platform == "win32":
        ctypes.WinDLL("winmm").timeBeginPeriod(1)


def take_children_along() -> None:
    """On Windows, have all that this process starts from now on end with it, however it ends."""
    if sys.platform == "win32":
        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = ctypes.c_void_p
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, as 64-bit Windows lays it out.
        limits = (ctypes.c_uint32 * 36)(0, 0, 0, 0, _KILL_ON_JOB_CLOSE)
        kernel.SetInformationJobObject(job, _EXTENDED_LIMITS, limits, ctypes.sizeof(limits))
        kernel.AssignProcessToJobObject(job, ctypes.c_void_p(-1))  # this process
