"""Runs a customer's code once in the warden, before it forks.

Python specialises code as it first runs it, and imports some modules only then. Done here, those
pages are shared by all the children; done in each, they would be copied.
"""

from contextlib import suppress

from commonwatt.economics.costs import costs_by_period
from commonwatt.errors import RunError
from commonwatt.protocol.messages import Signal, SignalKind, Terms
from commonwatt.protocol.node import Post
from commonwatt.protocol.topics import Topics, new_seat
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.line import Line, Manner
from customer_agent.customer import Customer
from customer_agent.preferences import Preferences
from customer_agent.valuations.formula import parse_valuation
from utility_node.settings import Settings

_ROUNDS = 40


def rehearse(settings: Settings, market: str, login: BrokerAddress | None) -> None:
    """With a `login` on a broker of our own, in a market that nobody else attends."""
    costs_by_period(settings.cost, settings.later_costs, settings.periods)
    if login is None:
        return
    stage, customer = (
        Topics(f"{market}-rehearsal"),
        Customer("x", Preferences(parse_valuation("log1p(q)*9"))),
    )
    line = Line(
        customer, Topics(stage.market, new_seat(login.login)), login, lambda _: None, Manner()
    )
    terms = Terms("x", "g^2", settings.game, settings.incentive, settings.dynamics, 10)
    signals = (
        Signal("x", number + 1, SignalKind.TOTAL, 1 + number / 9) for number in range(_ROUNDS)
    )
    with suppress(RunError):
        try:
            connection = line.dial()
            for message in (terms, *signals):
                line.take([stage.encode(Post(message))])
                connection.unsubscribe([f"commonwatt/{stage.market}/all/x"])
        finally:
            line.hang_up()
