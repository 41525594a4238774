"""The utility's process in a live market: it enrols, negotiates and records."""

import secrets
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from commonwatt.market_folder import MarketFolder, store
from commonwatt.protocol.node import Notice, Output
from commonwatt.protocol.topics import DEFAULT_MARKET, Topics, new_token
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.chores import WithChores
from commonwatt.transport.runner import Observer, run_node
from commonwatt_lab.live.heartbeat import beat
from commonwatt_lab.live.terms import read_terms
from utility_node.desk import open_desk
from utility_node.logins import UTILITY_LOGIN, Logins
from utility_node.market import Market
from utility_node.notices import RoundClosed
from utility_node.records import keeping_records
from utility_node.round_log import RoundLog


def keep_market(
    folder: MarketFolder,
    broker: BrokerAddress,
    observe: Observer,
    *,
    desk_host: str = "127.0.0.1",
    published: BrokerAddress | None = None,
) -> None:
    """Runs until interrupted, on the terms in the folder, and follows changes to them."""
    logins, token = Logins(folder.secrets), secrets.token_hex(16)
    address = replace(broker, username=UTILITY_LOGIN, password=logins.password(UTILITY_LOGIN))
    market = Market(read_terms(folder), new_token(), personal_logins=True)
    with open_desk(logins, token, desk_host) as port:
        join = {
            "desk": f"{desk_host}:{port}",
            "token": token,
            "broker": str(broker),
            "published": str(published or broker),
        }
        store(folder.join, join, private=True)
        topics = Topics(DEFAULT_MARKET)
        run_recorded(market, topics, address, observe, folder, folder.results, follow_terms=True)


def run_recorded(
    market: Market,
    topics: Topics,
    address: BrokerAddress,
    observe: Observer,
    folder: MarketFolder | None,
    rounds: Path | None,
    follow_terms: bool = False,
) -> None:
    """Keeps the status and the settlements in `folder`, and a log of the rounds in `rounds`."""
    with ExitStack() as stack:
        records = stack.enter_context(keeping_records(folder)) if folder else None
        log = stack.enter_context(closing(RoundLog(rounds))) if rounds else None

        def chores(now: float) -> list[Output]:
            if folder and follow_terms:
                market.change_terms(read_terms(folder), now)
            if records:
                records.note_laggards(market.laggards(now))
                records.refresh()
                beat()
            return []

        def record(notice: Notice) -> None:
            if isinstance(notice, RoundClosed):
                if log:
                    log.add(notice)
            elif records:
                records.note(notice)
            observe(notice)

        run_node(WithChores(market, chores), topics, address, record, market.settings.qos)
