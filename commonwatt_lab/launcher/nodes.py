"""What the utility's and the customers' processes of a run do."""

import sys
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from commonwatt.errors import CommonwattError
from commonwatt.protocol.node import Notice
from commonwatt.protocol.topics import Topics, new_seat, new_token
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.runner import run_node
from commonwatt_lab.launcher.events import Event, emit
from commonwatt_lab.launcher.job import OUTCOME, Job, customer_file, put, take
from customer_agent.customer import Customer
from customer_agent.valuation import parse_valuation
from utility_node.market import Market
from utility_node.notices import Concluded, Joined, Left, Opened, RoundClosed


def be_node(
    customer: int | None,
    job: Job,
    folder: Path,
    address: BrokerAddress,
    tie_to_parent: Callable[[], None] | None,
) -> None:
    if tie_to_parent:
        tie_to_parent()
    try:
        if customer is None:
            _be_utility(job, folder, address)
        else:
            _be_customer(customer, job, folder, address)
    except Exception as error:
        reason = str(error) if isinstance(error, CommonwattError) else repr(error)
        emit(Event.NODE_FAILED, customer=customer, reason=reason)
        sys.exit(1)


def _be_utility(job: Job, folder: Path, address: BrokerAddress) -> None:
    def pass_on(notice: Notice) -> None:
        match notice:
            case RoundClosed():
                emit(Event.ROUND, **asdict(notice))
            case Joined():
                emit(Event.JOINED, id=notice.id)
            case Left():
                emit(Event.LEFT, id=notice.id, cause=notice.cause)
            case Opened():
                emit(Event.OPENED)
            case Concluded():
                put(folder, OUTCOME, notice)

    market = Market(job.settings, new_token(), quorum=job.customers, once=True)
    run_node(market, Topics(job.market), address, pass_on)


def _be_customer(index: int, job: Job, folder: Path, address: BrokerAddress) -> None:
    customer_id, *valuation = take(folder, customer_file(index))
    customer = Customer(customer_id, parse_valuation(*valuation))
    run_node(customer, Topics(job.market, new_seat(address.username)), address, lambda _: None)
