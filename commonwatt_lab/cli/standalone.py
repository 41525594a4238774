"""One node in the foreground, telling a person what happens."""

import secrets
from contextlib import suppress
from typing import Any

from commonwatt.economics.cost import Cost
from commonwatt.errors import RunError, located, quoted
from commonwatt.protocol.node import Notice
from commonwatt.protocol.topics import Topics, new_seat, new_token
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.runner import Reconnecting, run_node
from commonwatt_lab.cli.terminal import counted, figure, say, tell
from commonwatt_lab.scenarios.scenario import public_settings
from customer_agent.customer import Admitted, Billed, Customer, Unanswered, check_id
from customer_agent.valuation import check_limits, parse_valuation
from utility_node.market import Market
from utility_node.notices import Concluded, Joined, Left, Opened


def serve_utility(
    cost: str, settings: dict[str, Any], quorum: int, once: bool, broker: str, market: str
) -> None:
    with located("--cost"):
        Cost(cost).check()
    with located("--broker"):
        address = BrokerAddress.parse(broker)
    topics = Topics(market)
    utility = Market(public_settings(cost=cost, **settings), new_token(), quorum, once)
    tell(f"market {quoted(market)} at {address}: waiting for {counted(quorum, 'customer')}")
    with suppress(KeyboardInterrupt):  # how a service is meant to end
        run_node(utility, topics, address, _narrate)
    if utility.failure:
        raise RunError(f"did not converge: {utility.failure}. Try --dynamics probe.")


def serve_agent(
    customer_id: str | None,
    valuation: str,
    least: float,
    most: float | None,
    broker: str,
    market: str,
) -> None:
    customer_id = f"agent-{secrets.token_hex(3)}" if customer_id is None else customer_id
    check_id(customer_id)
    check_limits(least, most)
    with located("--valuation"):
        customer = Customer(customer_id, parse_valuation(valuation, least, most))
    with located("--broker"):
        address = BrokerAddress.parse(broker)
    topics = Topics(market, new_seat(address.username))
    tell(f"{quoted(customer_id)} is joining market {quoted(market)} at {address}")
    with suppress(KeyboardInterrupt):
        run_node(customer, topics, address, _narrate)
    if customer.failure:
        raise RunError(customer.failure)


def _narrate(notice: Notice) -> None:
    match notice:
        case Reconnecting():
            tell(f"retrying: {notice.cause}")
        case Joined():
            tell(f"{quoted(notice.id)} joined")
        case Left():
            tell(f"{quoted(notice.id)} left: {notice.cause}")
        case Opened():
            tell(f"negotiating with {counted(notice.customers, 'customer')}")
        case Concluded(failure=None, accounts=accounts):
            say(
                f"settled in {counted(notice.rounds, 'round')} with "
                f"{counted(len(notice.ids), 'customer')}: total demand {figure(accounts.g)}, "
                f"price {figure(accounts.price)}, "
                f"utility's balance {figure(accounts.utility_balance, accounts.cost)}"
            )
        case Concluded():
            tell(f"no settlement: {notice.failure}")
        case Admitted():
            tell("joined")
        case Unanswered():
            tell("no utility has answered yet; still trying")
        case Billed(bill=bill):
            money = bill.g * bill.price
            say(
                f"settled: demand {figure(bill.q)}, price {figure(bill.price)}, "
                f"incentive {figure(bill.incentive, money)}, "
                f"payment {figure(bill.payment, money)}, surplus {figure(notice.surplus, money)}"
            )
