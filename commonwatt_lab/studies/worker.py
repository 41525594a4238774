"""A process of `study --jobs`. It answers pickled tasks until its input closes, as that does
however the study ends."""

import io
import os
import pickle
import queue
import signal
from contextlib import suppress
from typing import Any

from commonwatt.portable import stop_after, take_input
from commonwatt_lab.studies.task import answer


def main() -> None:
    """Be the worker."""
    requests: Any = take_input()
    tasks: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read() -> None:
        buffered = io.BufferedReader(requests)
        with suppress(pickle.UnpicklingError):  # the last was cut short
            while True:
                tasks.put(pickle.load(buffered))

    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a run then stops its processes
    stop_after(read)
    while True:
        with suppress(queue.Empty):  # on Windows, no signal ends a wait
            pickle.dump(answer(tasks.get(timeout=0.1)), replies)
            replies.flush()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt, BrokenPipeError):
        main()
