"""A node's MQTT session, and the loops that drive one node or many from a single thread."""

import heapq
import math
import random
import selectors
import time
from collections import deque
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
        self.node, self.topics, self.address = node, topics, address
        self._observe, self._options = observe, options
        self.connection: Connection | None = None
        self._token, self._subscribed = "", set[str]()
        self._give_up_at, self._pause_s = time.monotonic() + options.patience_s, 0.0
        self._connected_at = 0.0
        self._evictions, self._evictions_borne = 0, _EVICTIONS_BORNE

    def dial(self) -> Connection:
        """Connect, and let the node know."""
        topics, self._token = self.topics, new_token()
        will = self.node.farewell(self._token, will=True)
        last_words = topics.encode(Post(will)) if will else None
        connection = Connection(self.address, topics.subscriptions, last_words, self._options.qos)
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
        """Decode what has arrived, and pass it to the node."""
        for topic, payload in arrived:
            delivery = self.topics.decode(topic, payload)
            if delivery and (outputs := self.node.received(delivery, time.monotonic())):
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
        asked_at = time.monotonic()
        self.connection.unsubscribe([f"commonwatt/{self.topics.market}/from/no/such/topic"])
        if (now := time.monotonic()) > asked_at + _OUTAGE_S:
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
        lasted_s = time.monotonic() - self._connected_at if self.connection else None
        if self.connection:  # with no goodbye, which might yet get through
            self.connection.abandon()
            self.connection = None
        if time.monotonic() > self._give_up_at:
            raise error
        if not self._options.login_is_private:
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
    batch, heard_at = _UTILITYS_BATCH if is_utility else 1, time.monotonic()
    while not node.finished:
        now, wake_at = time.monotonic(), node.wake_at
        if arrived := connection.receive(wake_at - now, batch):
            session.take(arrived)
            heard_at = time.monotonic()
        # Only now, so that a node that is overdue has first heard what was waiting for it.
        if now < wake_at or node.finished or now < node.wake_at:
            continue
        if is_utility and now > heard_at + _SUSPICIOUS_SILENCE_S:
            session.make_sure_of_the_broker()
            heard_at = time.monotonic()
        else:
            session.carry_out(node.wake(time.monotonic()))


_DIALLING_S = 0.1  # at a stretch, before those who are connected get their turn
_UPKEEP_EVERY_S = 5.0


def run_sessions(sessions: Sequence[Session]) -> None:
    """Drive many nodes until all have finished. Errors are those of `run_node`."""
    with selectors.DefaultSelector() as selector:
        try:
            _Host(sessions, selector).run()
        finally:
            for session in sessions:
                session.hang_up()


class _Host:
    def __init__(self, sessions: Sequence[Session], selector: selectors.BaseSelector) -> None:
        self._sessions, self._selector = sessions, selector
        self._unfinished = len(sessions)
        self._undialled = deque(range(len(sessions)))
        self._dial_at = self._upkeep_at = 0.0
        self._descriptors: dict[int, int] = {}
        self._alarms: list[tuple[float, int]] = []
        self._alarm_of = [math.inf] * len(sessions)  # entries in the heap that differ are void
        self._backlogged: set[int] = set()

    def run(self) -> None:
        while self._unfinished:
            now = time.monotonic()
            if self._undialled and now >= self._dial_at:
                self._dial(until=now + _DIALLING_S)
            if now >= self._upkeep_at:
                self._upkeep_at = now + _UPKEEP_EVERY_S
                self._backlogged.update(self._descriptors)
            due = min(self._alarms[0][0] if self._alarms else math.inf, self._upkeep_at)
            due = min(due, self._dial_at if self._undialled else math.inf)
            timeout = 0.0 if self._backlogged else max(due - time.monotonic(), 0.0)
            ready, self._backlogged = self._backlogged, set()
            ready.update(key.data for key, _ in self._selector.select(timeout))
            for index in ready:
                self._attend(
                    index, lambda session, connection: session.take(connection.receive(0.0))
                )
            self._ring_alarms()

    def _dial(self, until: float) -> None:
        while self._undialled and time.monotonic() < until:
            session = self._sessions[index := self._undialled.popleft()]
            try:
                self._descriptors[index] = session.dial().fileno()
            except BrokerUnreachableError as error:
                self._lose(index, error)
                for other in self._undialled:  # or each would try the same dead server in turn
                    waiting = self._sessions[other]
                    waiting.address = waiting.address.starting_like(session.address)
                return
            self._selector.register(self._descriptors[index], selectors.EVENT_READ, index)
            self._backlogged.add(index)

    def _ring_alarms(self) -> None:
        now = time.monotonic()
        while self._alarms and self._alarms[0][0] <= now:
            due, index = heapq.heappop(self._alarms)
            if self._alarm_of[index] == due:
                self._alarm_of[index] = math.inf
                self._attend(index, _wake_if_due)

    def _attend(self, index: int, work: Callable[[Session, Connection], None]) -> None:
        session = self._sessions[index]
        if (connection := session.connection) is None:
            return
        try:
            work(session, connection)
        except BrokerUnreachableError as error:
            self._lose(index, error)
            return
        if session.node.finished:
            self._selector.unregister(self._descriptors.pop(index))
            session.hang_up()
            self._unfinished -= 1
            return
        if connection.has_backlog:
            self._backlogged.add(index)
        if (due := session.node.wake_at) < self._alarm_of[index]:
            self._alarm_of[index] = due
            heapq.heappush(self._alarms, (due, index))

    def _lose(self, index: int, error: BrokerUnreachableError) -> None:
        if index in self._descriptors:
            self._selector.unregister(self._descriptors.pop(index))
        self._dial_at = time.monotonic() + self._sessions[index].on_disconnect(error)
        self._undialled.appendleft(index)


def _wake_if_due(session: Session, _: Connection) -> None:
    if (now := time.monotonic()) >= session.node.wake_at:
        session.carry_out(session.node.wake(now))
