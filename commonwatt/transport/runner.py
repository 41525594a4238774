"""Drives a node over MQTT: the one place where its posts meet a socket and a clock."""

import math
import random
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from commonwatt.protocol.node import Node, Notice, Output, Post
from commonwatt.protocol.topics import Topics, new_token
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.connection import BrokerUnreachableError, Connection

PATIENCE_S = 15.0
Observer = Callable[[Notice], None]


@dataclass(frozen=True)
class Reconnecting(Notice):
    cause: str


def run_node(
    node: Node, topics: Topics, address: BrokerAddress, observe: Observer, qos: int = 0
) -> None:
    """Return when the node has finished. Raise RunError if the broker refuses it, or cannot be
    reached within PATIENCE_S. A broker that was reached once is tried for ever."""
    give_up_at, pause = time.monotonic() + PATIENCE_S, 0.0
    while not node.finished:
        connection_id = new_token()
        farewell = node.farewell(connection_id)
        will = topics.encode(Post(farewell)) if farewell else None
        try:
            with Connection(address, topics.subscriptions, will, qos) as connection:
                give_up_at, pause = math.inf, 0.0
                try:
                    _converse(node, topics, connection, connection_id, observe)
                finally:
                    if will:  # the broker sends a will only if the connection breaks
                        connection.publish(*will)
        except BrokerUnreachableError as error:
            if time.monotonic() > give_up_at:
                raise
            if not pause:
                observe(Reconnecting(str(error)))
            pause = min(max(2 * pause, 0.1), 2.0)
            time.sleep(pause * random.uniform(0.5, 1.0))


def _converse(
    node: Node, topics: Topics, connection: Connection, connection_id: str, observe: Observer
) -> None:
    def carry_out(outputs: Sequence[Output]) -> None:
        for output in outputs:
            if isinstance(output, Post):
                connection.publish(*topics.encode(output))
            else:
                observe(output)

    carry_out(node.connected(connection_id, time.monotonic()))
    while not node.finished:
        arrived = connection.receive(max(node.wake_at - time.monotonic(), 0.0))
        for topic, payload in arrived:
            if delivery := topics.decode(topic, payload):
                carry_out(node.received(delivery, time.monotonic()))
        if (now := time.monotonic()) >= node.wake_at and not node.finished:
            carry_out(node.wake(now))
