"""One node's line to its broker: where its posts meet a socket and a clock."""

import math
import random
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from commonwatt.errors import RunError
from commonwatt.limits import REDIAL_S
from commonwatt.protocol.node import Listen, Node, Notice, Output, Post
from commonwatt.protocol.topics import Topics, new_token
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.connection import BrokerRefusalError, BrokerUnreachableError, Connection

PATIENCE_S = 15.0
_SHORT_LIVED_S = 0.35
_EVICTIONS_BORNE, _EVICTIONS_BORNE_BY_INCUMBENT = 3, 30
_OUTAGE_S = 1.0
Observer = Callable[[Notice], None]


@dataclass(frozen=True)
class Reconnecting(Notice):
    cause: str


@dataclass(frozen=True)
class Reconnected(Notice):
    """The broker is back, after an outage of its own or of the way to it."""


@dataclass(frozen=True)
class Manner:
    qos: int = 0
    patience_s: float = PATIENCE_S  # for a broker that has never been reached
    login_is_private: bool = False  # nobody else can have it


def next_pause(last_s: float) -> float:
    """Between attempts to connect. Each node waits a random half to all of it."""
    return min(max(2 * last_s, 0.1), REDIAL_S)


class Line:
    """When a method raises BrokerUnreachableError, pass that to `lose`."""

    def __init__(
        self, node: Node, topics: Topics, address: BrokerAddress, observe: Observer, manner: Manner
    ) -> None:
        self.node, self.topics, self.address = node, topics, address
        self._observe, self._manner = observe, manner
        self.connection: Connection | None = None
        self._token, self._subscribed = "", set[str]()
        self._give_up_at, self._pause_s = time.monotonic() + manner.patience_s, 0.0
        self._connected_at = 0.0
        self._evictions, self._evictions_borne = 0, _EVICTIONS_BORNE

    def dial(self) -> Connection:
        topics, self._token = self.topics, new_token()
        will = self.node.farewell(self._token, will=True)
        last_words = topics.encode(Post(will)) if will else None
        connection = Connection(self.address, topics.subscriptions, last_words, self._manner.qos)
        self.connection, self._connected_at = connection, time.monotonic()
        self._subscribed = set(topics.subscriptions)
        if self._give_up_at == math.inf:
            self._observe(Reconnected())
        self._give_up_at, self._pause_s = math.inf, 0.0
        with suppress(BrokerRefusalError):
            connection.subscribe(topics.claims)
        self.carry_out(self.node.connected(self._token, time.monotonic()))
        return connection

    def take(self, arrived: Sequence[tuple[str, bytes]]) -> None:
        for topic, payload in arrived:
            delivery = self.topics.decode(topic, payload)
            if delivery and (outputs := self.node.received(delivery, time.monotonic())):
                self.carry_out(outputs)

    def carry_out(self, outputs: Sequence[Output]) -> None:
        connection = self.connection
        assert connection is not None
        for output in outputs:
            if isinstance(output, Post):
                connection.publish(*self.topics.encode(output))
            elif isinstance(output, Listen):
                self._listen(connection, output.seats)
            else:
                self._observe(output)

    def _listen(self, connection: Connection, seats: list[str] | None) -> None:
        wanted = set(self.topics.only_from(seats))
        try:
            # NATS allows a session only 63 subscriptions at QoS 1. Repeats mend any loss meanwhile.
            connection.subscribe(sorted(wanted - self._subscribed), int(seats is None))
        except BrokerRefusalError:
            if seats is None:
                raise
            self._subscribed |= wanted
            self._listen(connection, None)  # a flood is a lesser evil than a market that ends
            return
        connection.unsubscribe(sorted(self._subscribed - wanted))
        self._subscribed = wanted

    def make_sure_of_the_broker(self) -> None:
        """Before the utility holds silence against anyone, it checks that it could have heard."""
        assert self.connection is not None
        asked_at = time.monotonic()
        self.connection.unsubscribe([f"commonwatt/{self.topics.market}/from/no/such/topic"])
        if (now := time.monotonic()) > asked_at + _OUTAGE_S:
            self._observe(Reconnected())
            self.carry_out(self.node.connected(self._token, now))

    def hang_up(self) -> None:
        if connection := self.connection:
            self.connection = None
            if farewell := self.node.farewell(self._token):  # a will comes only if the line breaks
                connection.publish(*self.topics.encode(Post(farewell)))
            connection.close()

    def lose(self, error: BrokerUnreachableError) -> float:
        """How long to wait before dialling again. Raises if that is not worth trying."""
        lasted_s = time.monotonic() - self._connected_at if self.connection else None
        if self.connection:  # with no goodbye, which might yet get through
            self.connection.abandon()
            self.connection = None
        if time.monotonic() > self._give_up_at:
            raise error
        if not self._manner.login_is_private:
            self._count_eviction(lasted_s)
        if not self._pause_s:
            self._observe(Reconnecting(str(error)))
        self.address, self._pause_s = self.address.next_server(), next_pause(self._pause_s)
        return self._pause_s * random.uniform(0.5, 1.0)

    def _count_eviction(self, lasted_s: float | None) -> None:
        """A broker may let each login connect once, and throw the earlier client out. Two would
        take turns for ever, so the one that has never had the login to itself gives way."""
        short = lasted_s is not None and lasted_s < _SHORT_LIVED_S
        self._evictions = self._evictions + 1 if short else 0
        if lasted_s is not None and not short:
            self._evictions_borne = _EVICTIONS_BORNE_BY_INCUMBENT
        if self._evictions >= self._evictions_borne:
            rival = "another client is" if self.topics.seat else "another utility is running"
            raise RunError(
                f"{self.address} keeps closing the connection, so it allows each login only one, "
                f"and {rival} on this login. Give each node a login of its own."
            )
