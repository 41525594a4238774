"""Tries somebody else's broker before a market uses it, to name what would go wrong."""

import time
from collections.abc import Callable
from itertools import pairwise

from commonwatt.errors import RunError, quoted
from commonwatt.protocol.messages import Goodbye, RollCall
from commonwatt.protocol.node import Post
from commonwatt.protocol.topics import Topics, fits_in_topic, new_seat, new_token
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.connection import BrokerUnreachableError, Connection, reach_any

Warn = Callable[[str], None]
_ANSWER_WITHIN_S, _TRIALS_FOR_S = 5.0, 2.0
_TRIALS, _HELD_IN_A_ROW, _BURST = 30, 5, 3
_HELD_S, _TOGETHER_S = 0.025, 0.005


def check_login(address: BrokerAddress, warn: Warn) -> None:
    """Warn of a login that cannot stand in a topic."""
    if address.login and not fits_in_topic(address.login):
        warn(
            f"the login {quoted(address.login)} cannot stand in a topic, so 'guest' stands there. "
            "If the broker ties topics to logins, use one of up to 64 letters, digits and "
            "signs from . @ : = ~ _ -"
        )


def check_shared_login(address: BrokerAddress) -> None:
    """Raise RunError unless several clients can use this login at once."""
    for _ in range(2):  # once could be chance
        with reach_any(address) as first, reach_any(address):
            try:
                first.unsubscribe([f"commonwatt/{new_token()}/all/check"])
            except BrokerUnreachableError:
                continue
            return
    raise RunError(
        f"{address} allows each login one connection, and all nodes here share the login "
        f"{quoted(address.login or '')}. On Mosquitto, use a listener without "
        "use_username_as_clientid. Or start each with `commonwatt agent` and a login of its own."
    )


def check_broker(address: BrokerAddress, warn: Warn) -> None:
    """Check that a whole run can share this one login, and warn if the broker is slow."""
    check_login(address, warn)
    check_shared_login(address)
    market = new_token()  # which nobody else attends
    of_utility, of_customer = Topics(market), Topics(market, new_seat(address.login))
    down, up = of_utility.encode(Post(RollCall())), of_customer.encode(Post(Goodbye(market)))
    with (
        reach_any(address, of_utility.subscriptions) as utility,
        reach_any(address, of_customer.subscriptions) as customer,
    ):
        held, deadline = 0, time.perf_counter() + _TRIALS_FOR_S
        for trial in range(_TRIALS):
            for sender, message, receiver, count in (
                (utility, down, customer, 1),
                (customer, up, utility, _BURST),
            ):
                times = _arrivals(sender, message, receiver, count)
                if not (times or trial):
                    raise RunError(
                        f"{address} does not pass this login's messages on. A run's one login must "
                        "be allowed to read and write all topics under commonwatt/. With the "
                        "rules in broker/, use the login 'utility'."
                    )
            # Nagle's algorithm lets the first message go, and then the others together.
            gaps = [later - earlier for earlier, later in pairwise(times)] or [0.0]
            delayed = max(gaps) > _HELD_S and min(gaps) < _TOGETHER_S
            held = held + 1 if delayed else 0
            if held == _HELD_IN_A_ROW:
                warn(
                    f"{address} holds small messages back, which adds about "
                    f"{1000 * max(gaps):.0f} ms to every round. On Mosquitto, put "
                    "`set_tcp_nodelay true` in its configuration."
                )
            if held == _HELD_IN_A_ROW or time.perf_counter() > deadline:
                return


def _arrivals(
    sender: Connection, message: tuple[str, bytes], receiver: Connection, count: int
) -> list[float]:
    for _ in range(count):
        sender.publish(*message)
    times: list[float] = []
    deadline = time.perf_counter() + _ANSWER_WITHIN_S
    while len(times) < count and (left_s := deadline - time.perf_counter()) > 0:
        times += [time.perf_counter() for _ in receiver.receive(left_s)]
    return times
