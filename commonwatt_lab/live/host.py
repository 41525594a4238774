"""`commonwatt host`: a scenario's customers, or a share of them, in one process."""

import re
from pathlib import Path

from commonwatt.errors import InputError, RunError, quoted
from commonwatt.protocol.node import Notice
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.line import Manner
from commonwatt_lab.cli.narrator import narrate
from commonwatt_lab.cli.terminal import say, tell
from commonwatt_lab.hosting import take_part
from commonwatt_lab.launcher.resources import allow_all_descriptors, check_resources
from commonwatt_lab.live.discovery import NAMED_WAIT_S, find_market
from commonwatt_lab.network.link import Count
from commonwatt_lab.network.wiring import Participant
from commonwatt_lab.scenarios.arrangement import MAX_CONNECTIONS, Kind, Unit
from commonwatt_lab.scenarios.carrying import everyone_in, links_of
from commonwatt_lab.scenarios.scenario import Scenario
from commonwatt_lab.wording import counted
from customer_agent.customer import Billed, check_id


def read_part(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"\s*([0-9]{1,6})\s*/\s*([0-9]{1,6})\s*", text)
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise InputError(f"{quoted(text)} is no share. Write 2/3 for the second of three.")
    return int(found[1]), int(found[2])


def be_host(
    scenario: Scenario,
    number: int,
    parts: int,
    feeder_id: str | None,
    market: str,
    where: BrokerAddress | Path | None,
    wait_s: float,
) -> None:
    """The terms are the utility's, so of the scenario only the customers and [network] count."""
    everyone = everyone_in(scenario)
    count = len(everyone.ids)
    customers = everyone.part(slice(count * (number - 1) // parts, count * number // parts))
    if not customers.ids:
        raise InputError(f"--part: there are only {counted(count, 'customer')}. Use fewer parts.")
    if feeder_id is None and len(customers.ids) > MAX_CONNECTIONS:
        raise InputError(f"a host has {MAX_CONNECTIONS:,} connections at most. Add --aggregate.")
    if feeder_id is not None:
        check_id(feeder_id)
    unit = Unit(feeder_id or "host", Kind.HOST if feeder_id is None else Kind.FEEDER, customers)
    allow_all_descriptors()
    check_resources(0, len(unit.members), forked=True)
    given = isinstance(where, BrokerAddress)

    def login_for(_: int) -> BrokerAddress:
        return where if isinstance(where, BrokerAddress) else find_market(where)

    tell(f"carrying {counted(len(customers.ids), 'customer')} in market {quoted(market)}")
    manner = Manner(scenario.network.get("qos", 0), wait_s if given else max(wait_s, NAMED_WAIT_S))
    participant = Participant(unit, links_of(scenario), scenario.seed, periods=scenario.periods)
    tell_of = narrate if feeder_id else _Teller(len(unit.members)).note
    failures = take_part(
        participant, market, login_for, manner, [0] * len(Count), lambda _, notice: tell_of(notice)
    )
    for name, failure in failures.items():
        raise RunError(f"{quoted(name)}: {failure}")


class _Teller:
    """One line for what happens to all, not one for each."""

    def __init__(self, members: int) -> None:
        self._members, self._negotiation, self._billed = members, "", 0
        self._told: set[type[Notice]] = set()

    def note(self, notice: Notice) -> None:
        if not isinstance(notice, Billed):
            if type(notice) not in self._told:
                narrate(notice)
            self._told.add(type(notice))
            return
        self._billed = self._billed + 1 if notice.bill.negotiation == self._negotiation else 1
        self._negotiation = notice.bill.negotiation
        if self._billed == self._members:
            say(f"settled: {counted(self._members, 'bill')}")
            self._told.clear()
