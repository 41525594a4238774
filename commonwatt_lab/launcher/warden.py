"""The parent of a run's processes. Run as a module, with the run's private folder as argument."""

import gc
import multiprocessing
import os
import sched
import select
import shutil
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import partial
from itertools import islice, repeat
from pathlib import Path

from commonwatt.errors import RunError
from commonwatt.market_folder import fetch
from commonwatt.transport.address import BrokerAddress
from commonwatt_lab.brokers.configuration import new_passwords
from commonwatt_lab.brokers.local import LocalBroker, local_broker
from commonwatt_lab.launcher.children import Child, Nursery
from commonwatt_lab.launcher.events import Event, emit
from commonwatt_lab.launcher.job import JOB, Job, take
from commonwatt_lab.launcher.nodes import Hotline, be_node
from commonwatt_lab.launcher.rehearsal import rehearse
from commonwatt_lab.launcher.resources import allow_all_descriptors
from commonwatt_lab.scenarios.events import Action, Happening, latecomers
from utility_node.logins import UTILITY_LOGIN, Logins

_RESTARTS_PER_MINUTE = 20
_TICK_S = 0.02


class Warden:
    """Starts the broker and the utility again if they are killed, and carries out the events."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._job: Job = take(folder, JOB)
        self._index_of = {name: index for index, name in enumerate(self._job.ids)}
        self._nursery = Nursery(self._job.start_method)
        self._nodes: dict[int | None, Child] = {}
        # By the process's index, or None for the utility. A live market's customers enrol.
        self._logins: dict[int | None, list[BrokerAddress]] = {}
        self._broker: LocalBroker | None = None
        self._hotline: Hotline | None = None
        self._later = sched.scheduler()
        self._deaths: deque[float] = deque(maxlen=_RESTARTS_PER_MINUTE)
        self._launcher = os.getppid()
        self._dismissed = False
        # A flag, because an exception could strike in the middle of stopping the nodes.
        signal.signal(signal.SIGTERM, self._dismiss)

    def serve(self) -> None:
        job = self._job
        everyone = [None, *range(len(job.ids))]
        with ExitStack() as stack:
            if isinstance(job.broker, BrokerAddress):
                self._deal_out(repeat(job.broker))
            elif job.broker:
                broker = self._broker = stack.enter_context(self._own_broker(job.broker))
                self._announce(broker)
                self._deal_out(
                    map(broker.address, [UTILITY_LOGIN] if job.live else broker.passwords)
                )
            stack.callback(self._stop_nodes)
            own_logins = self._logins.get(0) if self._broker else None
            rehearse(job.settings, job.market, own_logins[0] if own_logins else None)
            gc.freeze()  # or each child's collector copies the pages that it shares with us
            absent = {self._index_of[name] for name in latecomers(job.happenings)}
            for node in everyone:
                if (node is not None or job.broker) and node not in absent and self._wanted():
                    self._start(node)
            emit(Event.ALL_STARTED)
            if sys.platform == "win32":  # it cannot select on a pipe, and never forks
                threading.Thread(target=self._await_end_of_input, daemon=True).start()
            while self._wanted():
                self._take_a_turn()

    def _deal_out(self, logins: Iterator[BrokerAddress]) -> None:
        self._logins[None] = [next(logins)]
        for index, members in enumerate(self._job.members.values()):
            self._logins[index] = list(islice(logins, len(members)))

    def _own_broker(self, kinds: list[str]) -> AbstractContextManager[LocalBroker]:
        live = self._job.live
        if live is None:
            return local_broker(
                kinds, self._folder, new_passwords(sum(map(len, self._job.members.values())))
            )
        # On its last port, agents that outlived the market find it again.
        join = fetch(live.join)
        port = BrokerAddress.parse(join["broker"]).port if join else None
        return local_broker(kinds, self._folder, Logins(live.secrets).restock(), port)

    def _announce(self, broker: LocalBroker) -> None:
        emit(Event.BROKER_STARTED, kind=broker.kind, pid=broker.process.pid, port=broker.port)

    def _start(self, customer: int | None) -> None:
        far_end = None
        if customer is None:
            self._hotline, far_end = multiprocessing.Pipe()
        work = partial(
            be_node, customer, self._job, self._folder, self._logins.get(customer, []), far_end
        )
        node = self._nodes[customer] = self._nursery.start(work)
        if far_end:
            far_end.close()
        emit(Event.NODE_STARTED, customer=customer, pid=node.pid)

    def _take_a_turn(self) -> None:
        self._later.run(blocking=False)
        if sys.platform != "win32" and select.select([0], [], [], 0)[0]:
            self._await_end_of_input()
        if self._hotline is None:
            time.sleep(_TICK_S)
        else:
            self._answer(self._hotline)
        if self._nursery.anyone_ended():
            self._see_to_the_dead()

    def _answer(self, hotline: Hotline) -> None:
        """The utility waits while its events are carried out."""
        try:
            happenings = hotline.recv() if hotline.poll(_TICK_S) else []
        except (EOFError, OSError):
            self._hotline = None
            return
        for happening in happenings:
            self._carry_out(happening)
        if happenings:
            self._tell_utility(None)

    def _tell_utility(self, gone: str | None) -> None:
        if self._hotline:
            with suppress(OSError):
                self._hotline.send(gone)

    def _carry_out(self, happening: Happening) -> None:
        index = None if happening.customer is None else self._index_of[happening.customer]
        node, seconds = self._nodes.get(index), happening.seconds
        match happening.do:
            case Action.RESTART_BROKER if broker := self._broker:
                self._broker = None
                broker.stop()
                self._later.enter(seconds or 0, 0, self._restart_broker, (broker,))
            case Action.JOIN:
                self._end(index)  # it may still be frozen
                self._start(index)
            case Action.FREEZE if node and node.pid:
                os.kill(node.pid, signal.SIGSTOP)
                if seconds is not None:
                    self._later.enter(seconds, 0, _thaw, (node,))
            case Action.LEAVE if node:
                node.terminate()
                _thaw(node)
                node.join(1)
            case Action.CRASH:
                self._end(index)
            case Action.RESTART_UTILITY if node:
                self._end(None)
                self._later.enter(seconds or 0, 0, self._start, (None,))

    def _end(self, customer: int | None) -> None:
        if node := self._nodes.pop(customer, None):
            node.kill()
            node.join()

    def _restart_broker(self, broker: LocalBroker) -> None:
        self._broker = broker
        broker.start()
        self._announce(broker)

    def _see_to_the_dead(self) -> None:
        if (broker := self._broker) and broker.process.poll() is not None:
            self._bear_death(f"the {broker.kind} broker", broker.last_words())
            self._broker = None
            self._later.enter(0.1, 0, self._restart_broker, (broker,))
        for customer, node in list(self._nodes.items()):
            if (status := node.exitcode) is None:
                continue
            del self._nodes[customer]
            if customer is None and (status < 0 or status > 128):  # by a signal, not by a fault
                self._bear_death("the utility", f"exit status {status}")
                self._start(None)
                continue
            emit(Event.NODE_EXITED, customer=customer, status=status)
            if customer is not None and not self._job.live:
                self._tell_utility(self._job.ids[customer])

    def _bear_death(self, who: str, cause: str) -> None:
        now = time.monotonic()
        if len(self._deaths) == _RESTARTS_PER_MINUTE and now < self._deaths[0] + 60:
            raise RunError(
                f"{who} keeps stopping ({cause}). Check that memory is free and that nothing else "
                "has taken the broker's port, and start again."
            )
        self._deaths.append(now)
        emit(Event.RESTARTING, who=who)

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


def _thaw(node: Child) -> None:
    if node.pid and node.exitcode is None and sys.platform != "win32":
        os.kill(node.pid, signal.SIGCONT)


def main(folder: Path) -> None:
    allow_all_descriptors()
    try:
        Warden(folder).serve()
    except RunError as error:
        emit(Event.RUN_FAILED, reason=str(error))
    except (OSError, MemoryError) as error:
        cause = getattr(error, "strerror", "there is too little memory")
        remedy = "Use fewer customers, or raise the limits on files, processes and memory (ulimit)."
        emit(Event.RUN_FAILED, reason=f"cannot start the processes: {cause}. {remedy}")
    finally:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
