"""What the utility's and the customers' processes do, once the warden has started them."""

import signal
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeAlias

from commonwatt.errors import CommonwattError
from commonwatt.protocol.node import Notice, Output
from commonwatt.protocol.topics import Topics, new_token
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.line import Manner, Observer
from commonwatt_lab.hosting import take_part
from commonwatt_lab.launcher.counters import counters_of, rounds_counter
from commonwatt_lab.launcher.events import Event, emit
from commonwatt_lab.launcher.job import OUTCOME, OWN_USE, REJECTED, Job, customer_file, put, take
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
from commonwatt_lab.scenarios.events import Action
from customer_agent.customer import Billed
from customer_agent.plugins.plugin import PluginError
from utility_node.market import Market
from utility_node.notices import Concluded, Joined, Opened, RoundClosed

# The utility sends events to carry out. The warden sends None when it has, or a dead customer's id.
Hotline: TypeAlias = "Connection[Any, Any]"


def be_node(
    customer: int | None,
    job: Job,
    folder: Path,
    logins: Sequence[BrokerAddress],
    warden: "Hotline | None",
) -> None:
    """`customer` is an index, or None for the utility. A live market's customers get no logins."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    try:
        if customer is not None:
            _be_customer(customer, job, folder, logins)
        else:
            assert warden is not None
            _Utility(job, folder, warden).be(logins[0])
    except Exception as error:
        reason = str(error) if isinstance(error, CommonwattError) else repr(error)
        if isinstance(error, FileNotFoundError) and folder in Path(error.filename or "").parents:
            reason = (
                f"{folder} was removed during the run. Set TMPDIR to a folder that nothing cleans, "
                "and run again."
            )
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
            memory = books.journal.recall()
            market = Market(
                job.settings, new_token(), once=True, invited=job.invited, memory=memory
            )

            def give_up_on_the_dead(now: float) -> Sequence[Output]:
                while self._warden.poll():
                    self._gone.append(self._warden.recv())
                gone, self._gone = self._gone, []
                return market.give_up_on(self._members_of(gone), "its process ended", now)

            observe, manner = self._observer(market, books), Manner(0, SERVICES_WAIT_S, True)
            books = replace(books, first=self._keep_outcome)
            run_utility(
                market, books, Topics(job.market), address, observe, manner, give_up_on_the_dead
            )
        put(self._folder, REJECTED, market.rejected)

    def _members_of(self, processes: Sequence[str]) -> list[str]:
        return [each for name in processes for each in self._job.members[name]]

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
        market.invite(self._members_of(joining), time.monotonic())


def _be_customer(index: int, job: Job, folder: Path, logins: Sequence[BrokerAddress]) -> None:
    participant: Participant = take(folder, customer_file(index), keep=bool(job.happenings))
    manner = Manner(job.settings.qos, SERVICES_WAIT_S, not isinstance(job.broker, BrokerAddress))

    def login_for(member: int) -> BrokerAddress:
        return await_login(job.live) if job.live else logins[member]

    def excuse(reason: str) -> None:
        emit(Event.NODE_FAILED, customer=index, reason=reason, excused=True)

    def confide(member: int, notice: Notice) -> None:
        """Only the lab, which judges the run, learns which part of a demand is a load."""
        if isinstance(notice, Billed) and notice.own_use is not None and not job.live:
            own_use = dict(zip(participant.customers_of(member), notice.own_use, strict=True))
            put(folder, f"{OWN_USE}{index}-{member}", own_use)

    counters = counters_of(folder, index)
    failures = take_part(participant, job.market, login_for, manner, counters, confide, excuse)
    if job.live and failures:
        raise CommonwattError(next(iter(failures.values())))
