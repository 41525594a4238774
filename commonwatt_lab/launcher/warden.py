"""The parent of a run's processes. Run as a module, with the run's private folder as argument."""

import gc
import multiprocessing
import os
import shutil
import signal
import sys
import threading
from contextlib import ExitStack, suppress
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from commonwatt.errors import RunError
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.connection import Connection
from commonwatt_lab.brokers.configuration import new_passwords
from commonwatt_lab.brokers.local import LocalBroker, local_broker
from commonwatt_lab.launcher.events import Event, emit
from commonwatt_lab.launcher.job import JOB, Job, take
from commonwatt_lab.launcher.nodes import be_node
from commonwatt_lab.lifetime import dies_with_this_process

Nodes = dict[int | None, BaseProcess]  # by the customer's index; None is the utility


class Warden:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._job: Job = take(folder, JOB)
        self._nodes: Nodes = {}
        self._launcher = os.getppid()
        self._dismissed = threading.Event()

    def serve(self) -> None:
        job = self._job
        with ExitStack() as stack:
            broker = None
            if isinstance(job.broker, BrokerAddress):
                Connection(job.broker).close()  # fail once and at once, not in every node
                addresses = [job.broker] * (job.customers + 1)
            else:
                passwords = new_passwords(job.customers)
                broker = stack.enter_context(local_broker(job.broker, self._folder, passwords))
                emit(Event.BROKER_STARTED, kind=broker.kind, pid=broker.process.pid)
                addresses = [broker.address(login) for login in passwords]
            stack.callback(self._stop_nodes)
            self._start_nodes(addresses)
            # Only now, because a process with threads must not fork.
            threading.Thread(target=self._await_end_of_input, daemon=True).start()
            self._watch(broker)

    def _start_nodes(self, addresses: list[BrokerAddress]) -> None:
        job = self._job
        context: Any = multiprocessing.get_context(job.start_method)
        tie = dies_with_this_process() if job.start_method == "fork" else None
        gc.freeze()  # or each child's collector copies the pages that it shares with us
        for customer, address in zip([None, *range(job.customers)], addresses, strict=True):
            if self._orphaned():
                return
            node = context.Process(target=be_node, args=(customer, job, self._folder, address, tie))
            node.start()
            self._nodes[customer] = node
            emit(Event.NODE_STARTED, customer=customer, pid=node.pid)

    def _watch(self, broker: LocalBroker | None) -> None:
        while not self._dismissed.wait(0.05) and not self._orphaned():
            if broker and broker.process.poll() is not None:
                raise RunError(
                    f"the {broker.kind} broker stopped (exit status {broker.process.returncode}). "
                    "Run again, or choose another with --broker."
                )
            for customer, node in list(self._nodes.items()):
                if node.exitcode is not None:
                    emit(Event.NODE_EXITED, customer=customer, status=node.exitcode)
                    del self._nodes[customer]

    def _orphaned(self) -> bool:
        return os.getppid() != self._launcher

    def _await_end_of_input(self) -> None:
        with suppress(OSError):
            os.read(0, 1)
        self._dismissed.set()

    def _stop_nodes(self) -> None:
        for node in self._nodes.values():
            node.kill()
        for node in self._nodes.values():
            node.join()


def _allow_all_descriptors() -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 10_240 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def main(folder: Path) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    _allow_all_descriptors()
    try:
        Warden(folder).serve()
    except RunError as error:
        emit(Event.RUN_FAILED, reason=str(error))
    except OSError as error:
        remedy = "Use fewer customers, or raise the limits on open files and processes (ulimit)."
        emit(Event.RUN_FAILED, reason=f"cannot start the processes: {error.strerror}. {remedy}")
    finally:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
