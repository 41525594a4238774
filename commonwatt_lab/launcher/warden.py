"""The parent of a run's processes. Run as a module, with the run's private folder as argument."""

import gc
import multiprocessing
import os
import shutil
import signal
import sys
import threading
import time
from contextlib import AbstractContextManager, ExitStack, suppress
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from commonwatt.errors import RunError
from commonwatt.market_folder import fetch
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.connection import Connection
from commonwatt_lab.brokers.configuration import new_passwords
from commonwatt_lab.brokers.local import LocalBroker, local_broker
from commonwatt_lab.launcher.events import Event, emit
from commonwatt_lab.launcher.job import JOB, Job, take
from commonwatt_lab.launcher.nodes import be_node
from commonwatt_lab.lifetime import dies_with_this_process
from utility_node.logins import UTILITY_LOGIN, Logins

Addresses = dict[int | None, BrokerAddress | None]  # by the customer's index; None is the utility


class Warden:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._job: Job = take(folder, JOB)
        self._nodes: dict[int | None, BaseProcess] = {}
        self._launcher = os.getppid()
        self._dismissed = False
        # A flag, because an exception could strike in the middle of stopping the nodes.
        signal.signal(signal.SIGTERM, self._dismiss)

    def serve(self) -> None:
        job = self._job
        everyone = [None, *range(job.customers)]
        addresses: Addresses = dict.fromkeys(range(job.customers))  # a live market's enrol
        with ExitStack() as stack:
            broker = None
            if isinstance(job.broker, BrokerAddress):
                Connection(job.broker).close()  # fail once and at once, not in every node
                addresses = dict.fromkeys(everyone, job.broker)
            elif job.broker:
                broker = stack.enter_context(self._own_broker(job.broker))
                pid = broker.process.pid
                emit(Event.BROKER_STARTED, kind=broker.kind, pid=pid, port=broker.port)
                if job.live:
                    addresses = {None: broker.address(UTILITY_LOGIN), **addresses}
                else:
                    addresses = dict(
                        zip(everyone, map(broker.address, broker.passwords), strict=True)
                    )
            stack.callback(self._stop_nodes)
            self._start_nodes(addresses)
            # Only now, because a process with threads must not fork.
            threading.Thread(target=self._await_end_of_input, daemon=True).start()
            self._watch(broker)

    def _own_broker(self, kinds: list[str]) -> AbstractContextManager[LocalBroker]:
        live = self._job.live
        if live is None:
            return local_broker(kinds, self._folder, new_passwords(self._job.customers))
        # On its last port, agents that outlived the market find it again.
        join = fetch(live.join)
        port = BrokerAddress.parse(join["broker"]).port if join else None
        return local_broker(kinds, self._folder, Logins(live.secrets).restock(), port)

    def _start_nodes(self, addresses: Addresses) -> None:
        job = self._job
        context: Any = multiprocessing.get_context(job.start_method)
        tie = dies_with_this_process() if job.start_method == "fork" else None
        gc.freeze()  # or each child's collector copies the pages that it shares with us
        for customer, address in addresses.items():
            if not self._wanted():
                return
            node = context.Process(target=be_node, args=(customer, job, self._folder, address, tie))
            node.start()
            self._nodes[customer] = node
            emit(Event.NODE_STARTED, customer=customer, pid=node.pid)

    def _watch(self, broker: LocalBroker | None) -> None:
        while self._wanted():
            time.sleep(0.05)
            if broker and broker.process.poll() is not None:
                raise RunError(
                    f"the {broker.kind} broker stopped (exit status {broker.process.returncode}). "
                    "Run again, or choose another with --broker."
                )
            for customer, node in list(self._nodes.items()):
                if node.exitcode is not None:
                    emit(Event.NODE_EXITED, customer=customer, status=node.exitcode)
                    del self._nodes[customer]

    def _wanted(self) -> bool:
        return not self._dismissed and os.getppid() == self._launcher

    def _dismiss(self, *_: object) -> None:
        self._dismissed = True

    def _await_end_of_input(self) -> None:
        with suppress(OSError):
            os.read(0, 1)
        self._dismiss()

    def _stop_nodes(self) -> None:
        if self._job.live and (utility := self._nodes.get(None)):
            utility.terminate()  # so that it records that it has stopped
            utility.join(2)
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
