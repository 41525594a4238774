"""A node's MQTT session, and the loop that drives it."""

import math
import random
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from commonwatt.errors import RunError
from commonwatt.limits import REDIAL_S
from commonwatt.portable import sharpen_timers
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
    """The broker cannot be reached, and the node keeps trying."""

    cause: str

    def describe(self) -> str:
        return f"retrying: {self.cause}"


@dataclass(frozen=True)
class Reconnected(Notice):
    """The broker is back, after an outage of its own or of the way to it."""

    is_alarming = True

    def describe(self) -> str:
        return "the broker is back"


@dataclass(frozen=True)
class ConnectionOptions:
    """How a node uses its broker."""

    qos: int = 0
    patience_s: float = PATIENCE_S  # for a broker that has never been reached
    login_is_private: bool = False  # nobody else can have it


def next_pause(last_s: float) -> float:
    """The pause before the next attempt to connect. Each node waits a random half to all of it."""
    return min(max(2 * last_s, 0.1), REDIAL_S)


class Redial:
    """When and where a node tries to connect again, and when it gives up."""

    def __init__(
        self, address: BrokerAddress, topics: Topics, observe: Observer, options: ConnectionOptions
    ) -> None:
        self.address = address
        self._topics, self._observe, self._options = topics, observe, options
        self._give_up_at, self._pause_s = time.perf_counter() + options.patience_s, 0.0
        self._connected_at: float | None = None
        self._evictions, self._evictions_borne = 0, _EVICTIONS_BORNE

    def note_connection(self) -> None:
        """A broker that was reached once is tried for ever."""
        self._connected_at = time.perf_counter()
        if self._give_up_at == math.inf:
            self._observe(Reconnected())
        self._give_up_at, self._pause_s = math.inf, 0.0

    def pause_after(self, error: BrokerUnreachableError) -> float:
        """How long to wait before dialling again. Raises if that is not worth trying."""
        now, connected_at, self._connected_at = time.perf_counter(), self._connected_at, None
        if now > self._give_up_at:
            raise error
        if not self._options.login_is_private:
            self._count_eviction(None if connected_at is None else now - connected_at)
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
            rival = "another client is" if self._topics.seat else "another utility is running"
            raise RunError(
                f"{self.address} keeps closing the connection, so it allows each login only one, "
                f"and {rival} on this login. Give each node a login of its own."
            )


class Session:
    """One node's MQTT session: connects, subscribes, and reconnects with back-off.

    Pass any BrokerUnreachableError to `on_disconnect`, which says how long to wait.
    """

    def __init__(
        self,
        node: Node,
        topics: Topics,
        address: BrokerAddress,
        observe: Observer,
        options: ConnectionOptions,
    ) -> None:
        self.node, self.topics = node, topics
        self.redial = Redial(address, topics, observe, options)
        self._observe, self._qos = observe, options.qos
        self.connection: Connection | None = None
        self._token, self._subscribed = "", set[str]()
        sharpen_timers()

    def dial(self) -> Connection:
        """Connect, and let the node know."""
        topics, self._token = self.topics, new_token()
        will = self.node.farewell(self._token, will=True)
        last_words = topics.encode(Post(will)) if will else None
        connection = Connection(self.redial.address, topics.subscriptions, last_words, self._qos)
        self.connection, self._subscribed = connection, set(topics.subscriptions)
        self.redial.note_connection()
        with suppress(BrokerRefusalError):
            connection.subscribe(topics.claims)
        self.carry_out(self.node.connected(self._token, time.perf_counter()))
        return connection

    def take(self, arrived: Sequence[tuple[str, bytes]]) -> None:
        """Decode what has arrived, and pass it to the node."""
        for topic, payload in arrived:
            delivery = self.topics.decode(topic, payload)
            if delivery and (outputs := self.node.received(delivery, time.perf_counter())):
                self.carry_out(outputs)

    def carry_out(self, outputs: Sequence[Output]) -> None:
        """Publish a node's posts, and pass on its notices."""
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
        asked_at = time.perf_counter()
        self.connection.unsubscribe([f"commonwatt/{self.topics.market}/from/no/such/topic"])
        if (now := time.perf_counter()) > asked_at + _OUTAGE_S:
            self._observe(Reconnected())
            self.carry_out(self.node.connected(self._token, now))

    def hang_up(self) -> None:
        """Say goodbye, and disconnect."""
        if connection := self.connection:
            self.connection = None
            # A will comes only if the connection breaks.
            if farewell := self.node.farewell(self._token):
                connection.publish(*self.topics.encode(Post(farewell)))
            connection.close()

    def on_disconnect(self, error: BrokerUnreachableError) -> float:
        """How long to wait before dialling again. Raises if that is not worth trying."""
        if self.connection:  # with no goodbye, which might yet get through
            self.connection.abandon()
            self.connection = None
        return self.redial.pause_after(error)


_SUSPICIOUS_SILENCE_S = 0.4
_UTILITYS_BATCH = 8  # more would blur the times at which reports arrive


def run_node(
    node: Node,
    topics: Topics,
    address: BrokerAddress,
    observe: Observer,
    options: ConnectionOptions,
) -> None:
    """Drive one node until it has finished. Raise RunError if the broker refuses it, or cannot be
    reached at first. A broker that was reached once is tried for ever."""
    session = Session(node, topics, address, observe, options)
    try:
        while not node.finished:
            try:
                _converse(session)
            except BrokerUnreachableError as error:
                time.sleep(session.on_disconnect(error))
    finally:
        session.hang_up()


def _converse(session: Session) -> None:
    node, connection, is_utility = session.node, session.dial(), session.topics.seat is None
    batch, heard_at = _UTILITYS_BATCH if is_utility else 1, time.perf_counter()
    while not node.finished:
        now, wake_at = time.perf_counter(), node.wake_at
        if arrived := connection.receive(wake_at - now, batch):
            session.take(arrived)
            heard_at = time.perf_counter()
        # Only now, so that a node that is overdue has first heard what was waiting for it.
        if now < wake_at or node.finished or now < node.wake_at:
            continue
        if is_utility and now > heard_at + _SUSPICIOUS_SILENCE_S:
            session.make_sure_of_the_broker()
            heard_at = time.perf_counter()
        else:
            session.carry_out(node.wake(time.perf_counter()))
