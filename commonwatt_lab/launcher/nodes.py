"""What the utility's and the customers' processes do, once the warden has started them."""

import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from commonwatt.errors import CommonwattError
from commonwatt.protocol.node import Notice
from commonwatt.protocol.topics import Topics, new_seat, new_token
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.runner import run_node
from commonwatt_lab.cli.narration import describe
from commonwatt_lab.launcher.counters import counters_of
from commonwatt_lab.launcher.events import Event, emit
from commonwatt_lab.launcher.job import OUTCOME, Job, customer_file, put, take
from commonwatt_lab.live.discovery import await_login
from commonwatt_lab.live.keeper import keep_market, run_recorded
from commonwatt_lab.network.wiring import Participant
from customer_agent.customer import Customer
from customer_agent.plugins.plugin import PluginError
from customer_agent.profile import opened
from utility_node.market import Market
from utility_node.notices import Concluded, Joined, Left, Opened, RoundClosed


def be_node(
    customer: int | None,
    job: Job,
    folder: Path,
    address: BrokerAddress | None,
    tie_to_parent: Callable[[], None] | None,
) -> None:
    """`customer` is an index, or None for the utility. A live market's customers get no address."""
    if tie_to_parent:
        tie_to_parent()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    try:
        if address is None:
            assert job.live is not None
            address = await_login(job.live)
        if customer is not None:
            _be_customer(customer, job, folder, address)
        elif job.live:
            keep_market(job.live, address, _say)
        else:
            _be_utility(job, folder, address)
    except Exception as error:
        reason = str(error) if isinstance(error, CommonwattError) else repr(error)
        excused = isinstance(error, PluginError)
        emit(Event.NODE_FAILED, customer=customer, reason=reason, excused=excused)
        sys.exit(1)


def _say(notice: Notice) -> None:
    if text := describe(notice):
        emit(Event.SAID, text=text)


def _be_utility(job: Job, folder: Path, address: BrokerAddress) -> None:
    def pass_on(notice: Notice) -> None:
        match notice:
            case RoundClosed():
                emit(Event.ROUND, **vars(notice) | {"reports": ()})
            case Joined():
                emit(Event.JOINED, id=notice.id)
            case Left():
                emit(Event.LEFT, id=notice.id, cause=notice.cause)
            case Opened():
                emit(Event.OPENED)
            case Concluded():
                put(folder, OUTCOME, notice)

    market = Market(job.settings, new_token(), expected=job.customers, once=True)
    run_recorded(market, Topics(job.market), address, pass_on, job.records, job.rounds)


def _be_customer(index: int, job: Job, folder: Path, address: BrokerAddress) -> None:
    participant: Participant = take(folder, customer_file(index))
    topics = Topics(job.market, new_seat(address.username))
    with ExitStack() as stack:
        try:
            preferences = stack.enter_context(opened(participant.profile))
        except PluginError as error:
            emit(Event.NODE_FAILED, customer=index, reason=str(error), excused=True)
            preferences = None
        customer = Customer(participant.id, preferences)
        node = participant.wire(customer, time.perf_counter, counters_of(folder, index))
        run_node(node, topics, address, lambda _: None, job.settings.qos)
    if job.live and customer.failure:
        raise CommonwattError(customer.failure)
