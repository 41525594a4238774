"""One run on the switchboard, in this process."""

import logging
import threading
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from pathlib import Path

from commonwatt.economics.rules import Policy
from commonwatt.errors import InputError, RunError, quoted
from commonwatt.protocol.messages import Message
from commonwatt.protocol.node import Delivery, Layer, Node, Notice, Output, Post
from commonwatt_lab.course import Course
from commonwatt_lab.network.conditions import Conditions
from commonwatt_lab.network.link import Count
from commonwatt_lab.network.wiring import Participant
from commonwatt_lab.simulation.switchboard import Seat, Switchboard
from customer_agent.customer import Customer
from customer_agent.plugins.plugin import PluginError
from customer_agent.profile import opened
from utility_node.market import Market
from utility_node.notices import Concluded, Left, RoundClosed
from utility_node.round_log import RoundLog
from utility_node.settings import Settings

_TOKEN = "simulated-market"  # as long as a real one, so that messages have their real size
_STALL_LIMIT = 100  # in multiples of drop_after_s
_log = logging.getLogger("commonwatt")


class _Mortal(Layer):
    """A customer whose own Python fails says goodbye, as its process would."""

    def __init__(self, inner: Node, customer_id: str, course: Course, connection: str) -> None:
        super().__init__(inner)
        self._id, self._course, self._connection = customer_id, course, connection
        self._failed = False

    @property
    def finished(self) -> bool:
        return self._failed or self._inner.finished

    def received(self, delivery: Delivery, now: float) -> Sequence[Output]:
        try:
            return self._unless_gone(self._inner.received(delivery, now))
        except PluginError as error:
            return self._fail(error)

    def wake(self, now: float) -> Sequence[Output]:
        try:
            return self._unless_gone(self._inner.wake(now))
        except PluginError as error:
            return self._fail(error)

    def _fail(self, error: PluginError) -> Sequence[Output]:
        self._failed = True
        self._course.note_failure(self._id, str(error))
        return self._unless_gone([])

    def _unless_gone(self, outputs: Sequence[Output]) -> Sequence[Output]:
        farewell: Message | None = self.farewell(self._connection) if self.finished else None
        return [*outputs, Post(farewell)] if farewell else outputs


def check_simulable(settings: Settings, links: Collection[Conditions]) -> None:
    instant = any(not (each.delay_ms or each.shortest_round_trip_ms) for each in links)
    waits = any(each.touch_messages or each.slow_ms for each in links)
    if settings.policy is Policy.ASYNC and instant and waits:
        raise InputError(
            "policy: under async, a simulated customer with no delay would answer endlessly while "
            "time stands still for the others. Give the whole [network] a delay_ms, such as 1."
        )


def simulate(
    settings: Settings,
    participants: Sequence[Participant],
    course: Course,
    folder: Path | None,
    cancelled: threading.Event,
) -> Concluded | None:
    outcomes: list[Concluded] = []
    give_up_at = _STALL_LIMIT * settings.drop_after_s

    def observe(seat: Seat, notice: Notice) -> None:
        nonlocal give_up_at
        match notice:
            case RoundClosed():
                give_up_at = board.now + _STALL_LIMIT * settings.drop_after_s
                course.note_round(notice)
                if log:
                    log.add(notice)
            case Left():
                _log.warning("customer %s left: %s.", quoted(notice.id), notice.cause)
            case Concluded():
                outcomes.append(notice)

    market = Market(settings, _TOKEN, expected=len(participants), once=True)
    board, counters = Switchboard(market, observe), [0] * len(Count)
    with ExitStack() as stack:
        if log := folder and RoundLog(folder, simulated=True):
            stack.callback(log.close)
        for number, each in enumerate(participants):
            try:
                preferences = stack.enter_context(opened(each.profile))
            except PluginError as error:
                course.note_failure(each.id, str(error))
                preferences = None
            node = each.wire(Customer(each.id, preferences), lambda: 0.0, counters)
            connection = f"{number:08}"
            board.plug_in(f"c{number}/x", _Mortal(node, each.id, course, connection), connection)
        board.run(until=lambda: market.finished or board.now > give_up_at or cancelled.is_set())
    course.link_counts = counters
    if cancelled.is_set():
        raise RunError("the run was cancelled.")
    if not market.finished:
        raise RunError("no round ends on this network. Lower its loss, or raise drop_after_s.")
    return outcomes[-1] if outcomes else None
