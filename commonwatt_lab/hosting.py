"""Runs a process's members over MQTT: one customer, a feeder, or a host's many."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from commonwatt.protocol.node import Notice
from commonwatt.protocol.topics import Topics, new_seat
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.host import run_lines
from commonwatt.transport.line import Line, Manner
from commonwatt.transport.runner import run_node
from commonwatt_lab.network.link import Counters
from commonwatt_lab.network.wiring import Participant


def take_part(
    participant: Participant,
    market: str,
    login_for: Callable[[int], BrokerAddress],
    manner: Manner,
    counters: Counters,
    observe: Callable[[int, Notice], None],
    on_failure: Callable[[str], None] = lambda _: None,
) -> dict[str, str]:
    """Until every member has finished. Returns why, for those whose market did not just close.

    `login_for` and `observe` are given a member's index.
    """
    names = participant.unit.members
    with ExitStack() as stack:
        members = [participant.member(index, stack, on_failure) for index in range(len(names))]
        parts = []
        for index, (name, member) in enumerate(zip(names, members, strict=True)):
            address, node = (
                login_for(index),
                participant.wire(name, member, time.perf_counter, counters),
            )
            parts.append(
                (
                    node,
                    Topics(market, new_seat(address.login)),
                    address,
                    partial(observe, index),
                    manner,
                )
            )
        if len(parts) == 1:
            run_node(*parts[0])
        else:
            run_lines([Line(*each) for each in parts])
    return {
        name: member.failure for name, member in zip(names, members, strict=True) if member.failure
    }
