"""Drives one node over MQTT."""

import time

from commonwatt.protocol.node import Node
from commonwatt.protocol.topics import Topics
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.connection import BrokerUnreachableError
from commonwatt.transport.line import Line, Manner, Observer

_SUSPICIOUS_SILENCE_S = 0.4
_UTILITYS_BATCH = 8  # more would blur the times at which reports arrive


def run_node(
    node: Node, topics: Topics, address: BrokerAddress, observe: Observer, manner: Manner
) -> None:
    """Return when the node has finished. Raise RunError if the broker refuses it, or cannot be
    reached at first. A broker that was reached once is tried for ever."""
    line = Line(node, topics, address, observe, manner)
    try:
        while not node.finished:
            try:
                _converse(line)
            except BrokerUnreachableError as error:
                time.sleep(line.lose(error))
    finally:
        line.hang_up()


def _converse(line: Line) -> None:
    node, connection, is_utility = line.node, line.dial(), line.topics.seat is None
    batch, heard_at = _UTILITYS_BATCH if is_utility else 1, time.monotonic()
    while not node.finished:
        now, wake_at = time.monotonic(), node.wake_at
        if arrived := connection.receive(wake_at - now, batch):
            line.take(arrived)
            heard_at = time.monotonic()
        # Only now, so that a node that is overdue has first heard what was waiting for it.
        if now < wake_at or node.finished or now < node.wake_at:
            continue
        if is_utility and now > heard_at + _SUSPICIOUS_SILENCE_S:
            line.make_sure_of_the_broker()
            heard_at = time.monotonic()
        else:
            line.carry_out(node.wake(time.monotonic()))
