"""What the utility's and the customers' processes do, once the warden has started them."""

import signal
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeAlias

from commonwatt.errors import CommonwattError
from commonwatt.protocol.node import Notice, Output
from commonwatt.protocol.topics import Topics, new_seat, new_token
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.runner import Manner, Observer, run_node
from commonwatt_lab.launcher.counters import counters_of, rounds_counter
from commonwatt_lab.launcher.events import Event, emit
from commonwatt_lab.launcher.job import OUTCOME, REJECTED, Job, customer_file, put, take
from commonwatt_lab.live.discovery import await_login
from commonwatt_lab.live.keeper import (
    SERVICES_WAIT_S,
    Books,
    keep_market,
    keeping_books,
    run_utility,
)
from commonwatt_lab.marks import Scheduled
from commonwatt_lab.narration import describe, is_alarming
from commonwatt_lab.network.wiring import Participant
from commonwatt_lab.scenarios.events import Action, latecomers
from customer_agent.customer import Customer
from customer_agent.plugins.plugin import PluginError
from customer_agent.profile import opened
from utility_node.market import Market
from utility_node.notices import Concluded, Joined, Opened, RoundClosed

# The utility sends events to carry out. The warden sends None when it has, or a dead customer's id.
Hotline: TypeAlias = "Connection[Any, Any]"


def be_node(
    customer: int | None,
    job: Job,
    folder: Path,
    address: BrokerAddress | None,
    warden: "Hotline | None",
) -> None:
    """`customer` is an index, or None for the utility. A live market's customers get no address."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    try:
        if address is None:
            assert job.live is not None
            address = await_login(job.live)
        if customer is not None:
            _be_customer(customer, job, folder, address)
        else:
            assert warden is not None
            _Utility(job, folder, warden).be(address)
    except Exception as error:
        reason = str(error) if isinstance(error, CommonwattError) else repr(error)
        excused = isinstance(error, PluginError)
        emit(Event.NODE_FAILED, customer=customer, reason=reason, excused=excused)
        sys.exit(1)


class _Utility:
    def __init__(self, job: Job, folder: Path, warden: Hotline) -> None:
        self._job, self._folder, self._warden = job, folder, warden
        self._rounds = rounds_counter(folder)  # it outlives this process
        self._gone: list[str] = []

    def be(self, address: BrokerAddress) -> None:
        job = self._job
        if job.live:
            keep_market(job.live, address, self._observer)
            return
        with keeping_books(job.out or self._folder, job.records, job.logs, once=True) as books:
            absent = latecomers(job.happenings)
            invited = [name for name in job.ids if name not in absent]
            memory = books.journal.recall()
            market = Market(job.settings, new_token(), once=True, invited=invited, memory=memory)

            def give_up_on_the_dead(now: float) -> Sequence[Output]:
                while self._warden.poll():
                    self._gone.append(self._warden.recv())
                gone, self._gone = self._gone, []
                return market.give_up_on(gone, "its process ended", now)

            observe, manner = self._observer(market, books), Manner(0, SERVICES_WAIT_S, True)
            books = replace(books, first=self._keep_outcome)
            run_utility(
                market, books, Topics(job.market), address, observe, manner, give_up_on_the_dead
            )
        put(self._folder, REJECTED, market.rejected)

    def _keep_outcome(self, notice: Notice) -> None:
        """Before the journal has it: once that has, no later start would negotiate again."""
        if isinstance(notice, Concluded):
            put(self._folder, OUTCOME, notice)

    def _observer(self, market: Market, books: Books) -> Observer:
        def observe(notice: Notice) -> None:
            if isinstance(notice, RoundClosed):
                self._rounds[0] += 1
                if not self._job.live:
                    emit(Event.ROUND, **vars(notice) | {"reports": ()})
                if self._job.happenings:
                    self._direct(market, books)
            else:
                self._tell(notice)

        return observe

    def _tell(self, notice: Notice) -> None:
        if isinstance(notice, Joined):
            emit(Event.JOINED, id=notice.id)
        elif isinstance(notice, Opened):
            emit(Event.OPENED)
        if (self._job.live or is_alarming(notice)) and (text := describe(notice)):
            emit(Event.SAID, text=text)

    def _direct(self, market: Market, books: Books) -> None:
        if not (due := [each for each in self._job.happenings if each.round == self._rounds[0]]):
            return
        for happening in due:
            books.note(Scheduled(happening))
            self._tell(Scheduled(happening))
        joining = [each.customer for each in due if each.customer and each.do is Action.JOIN]
        self._warden.send(due)
        while (gone := self._warden.recv()) is not None:
            self._gone.append(gone)
        self._gone = [name for name in self._gone if name not in joining]
        market.invite(joining, time.monotonic())


def _be_customer(index: int, job: Job, folder: Path, address: BrokerAddress) -> None:
    participant: Participant = take(folder, customer_file(index), keep=bool(job.happenings))
    topics = Topics(job.market, new_seat(address.username))
    with ExitStack() as stack:
        try:
            preferences = stack.enter_context(opened(participant.profile))
        except PluginError as error:
            emit(Event.NODE_FAILED, customer=index, reason=str(error), excused=True)
            preferences = None
        customer = Customer(participant.id, preferences)
        node = participant.wire(customer, time.perf_counter, counters_of(folder, index))
        private = not isinstance(job.broker, BrokerAddress)
        run_node(
            node,
            topics,
            address,
            lambda _: None,
            Manner(job.settings.qos, SERVICES_WAIT_S, private),
        )
    if job.live and customer.failure:
        raise CommonwattError(customer.failure)
