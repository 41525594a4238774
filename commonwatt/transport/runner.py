"""Drives a node over MQTT: the one place where its posts meet a socket and a clock."""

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
_SUSPICIOUS_SILENCE_S, _OUTAGE_S = 0.4, 1.0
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


def run_node(
    node: Node, topics: Topics, address: BrokerAddress, observe: Observer, manner: Manner
) -> None:
    """Return when the node has finished. Raise RunError if the broker refuses it, or cannot be
    reached at first. A broker that was reached once is tried for ever."""
    give_up_at, pause = time.monotonic() + manner.patience_s, 0.0
    evictions = _Evictions(address, topics)
    while not node.finished:
        connection_id, began = new_token(), None
        will, farewell = (node.farewell(connection_id, will) for will in (True, False))
        last_words = topics.encode(Post(will)) if will else None
        try:
            with Connection(address, topics.subscriptions, last_words, manner.qos) as connection:
                if give_up_at == math.inf:
                    observe(Reconnected())
                give_up_at, pause, began = math.inf, 0.0, time.monotonic()
                try:
                    _Conversation(node, topics, connection, connection_id, observe).hold()
                finally:
                    if farewell:  # the broker sends a will only if the connection breaks
                        connection.publish(*topics.encode(Post(farewell)))
        except BrokerUnreachableError as error:
            if time.monotonic() > give_up_at:
                raise
            if not manner.login_is_private:
                evictions.note(None if began is None else time.monotonic() - began)
            if not pause:
                observe(Reconnecting(str(error)))
            pause = next_pause(pause)
            time.sleep(pause * random.uniform(0.5, 1.0))


def next_pause(last_s: float) -> float:
    """Between attempts to connect. Each node waits a random half to all of it."""
    return min(max(2 * last_s, 0.1), REDIAL_S)


class _Evictions:
    """A broker may let each login connect once, and throw the earlier client out. Two clients would
    then take turns for ever, so the one that has never had the login to itself gives way."""

    def __init__(self, address: BrokerAddress, topics: Topics) -> None:
        self._address, self._is_utility = address, topics.seat is None
        self._in_a_row, self._borne = 0, _EVICTIONS_BORNE

    def note(self, lasted_s: float | None) -> None:
        """How long a connection lasted, or None if there was none."""
        short = lasted_s is not None and lasted_s < _SHORT_LIVED_S
        self._in_a_row = self._in_a_row + 1 if short else 0
        if lasted_s is not None and not short:
            self._borne = _EVICTIONS_BORNE_BY_INCUMBENT
        if self._in_a_row >= self._borne:
            rival = "another utility is running" if self._is_utility else "another client is"
            raise RunError(
                f"{self._address} keeps closing the connection, so {rival} on this login. "
                "Stop that one, or use a login of your own."
            )


class _Conversation:
    def __init__(
        self, node: Node, topics: Topics, connection: Connection, token: str, observe: Observer
    ) -> None:
        self._node, self._topics, self._connection = node, topics, connection
        self._token, self._observe = token, observe
        self._subscribed = set(topics.subscriptions)

    def hold(self) -> None:
        node, topics, connection = self._node, self._topics, self._connection
        with suppress(BrokerRefusalError):
            connection.subscribe(topics.claims)
        self._carry_out(node.connected(self._token, heard_at := time.monotonic()))
        while not node.finished:
            for topic, payload in connection.receive(max(node.wake_at - time.monotonic(), 0.0)):
                if delivery := topics.decode(topic, payload):
                    self._carry_out(node.received(delivery, heard_at := time.monotonic()))
            if (now := time.monotonic()) < node.wake_at or node.finished:
                continue
            if topics.seat is None and now > heard_at + _SUSPICIOUS_SILENCE_S:
                self._make_sure_of_the_broker()
                heard_at = time.monotonic()
            else:
                self._carry_out(node.wake(now))

    def _make_sure_of_the_broker(self) -> None:
        """Before the utility holds silence against anyone, it checks that it could have heard."""
        asked_at = time.monotonic()
        self._connection.unsubscribe([f"commonwatt/{self._topics.market}/from/no/such/topic"])
        if (now := time.monotonic()) > asked_at + _OUTAGE_S:
            self._observe(Reconnected())
            self._carry_out(self._node.connected(self._token, now))

    def _carry_out(self, outputs: Sequence[Output]) -> None:
        for output in outputs:
            if isinstance(output, Post):
                self._connection.publish(*self._topics.encode(output))
            elif isinstance(output, Listen):
                wanted = set(self._topics.only_from(output.seats))
                self._connection.subscribe(sorted(wanted - self._subscribed))
                self._connection.unsubscribe(sorted(self._subscribed - wanted))
                self._subscribed = wanted
            else:
                self._observe(output)
