"""The utility's process in a live market: it enrols, negotiates and records."""

import secrets
from dataclasses import replace

from commonwatt.errors import RunError
from commonwatt.market_folder import MarketFolder, fetch, store
from commonwatt.protocol.node import Notice, Output
from commonwatt.protocol.topics import DEFAULT_MARKET, Topics, new_token
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.chores import WithChores
from commonwatt.transport.runner import Observer, run_node
from commonwatt_lab.live.heartbeat import beat
from utility_node.desk import open_desk
from utility_node.logins import UTILITY_LOGIN, Logins
from utility_node.market import Market
from utility_node.records import keeping_records
from utility_node.settings import Settings, public_settings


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
    market = Market(_read_terms(folder), new_token(), personal_logins=True)
    with open_desk(logins, token, desk_host) as port:
        join = {
            "desk": f"{desk_host}:{port}",
            "token": token,
            "broker": str(broker),
            "published": str(published or broker),
        }
        store(folder.join, join, private=True)
        run_recorded(market, Topics(DEFAULT_MARKET), address, folder, observe, follow_terms=True)


def run_recorded(
    market: Market,
    topics: Topics,
    address: BrokerAddress,
    folder: MarketFolder,
    observe: Observer,
    follow_terms: bool = False,
) -> None:
    with keeping_records(folder) as records:

        def chores(now: float) -> list[Output]:
            if follow_terms:
                market.change_terms(_read_terms(folder), now)
            records.refresh()
            beat()
            return []

        def record(notice: Notice) -> None:
            records.note(notice)
            observe(notice)

        run_node(WithChores(market, chores), topics, address, record)


def _read_terms(folder: MarketFolder) -> Settings:
    if (terms := fetch(folder.terms)) is None:
        raise RunError(f"{folder.terms} is missing. Start the market again.")
    return public_settings(**terms)
