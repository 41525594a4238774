"""The utility's process: it negotiates, and keeps its journal, its logs and its status."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from commonwatt.errors import RunError
from commonwatt.market_folder import MarketFolder, store
from commonwatt.protocol.node import Node, Notice, Output
from commonwatt.protocol.topics import DEFAULT_MARKET, Topics, new_token
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.chores import WithChores
from commonwatt.transport.line import Manner, Observer
from commonwatt.transport.runner import run_node
from commonwatt_lab.live.heartbeat import beat
from commonwatt_lab.live.terms import read_terms
from commonwatt_lab.locking import locked
from commonwatt_lab.marks import Chronicle, Resumed
from commonwatt_lab.network.bottleneck import rate_limited
from utility_node.claim import SoleUtility
from utility_node.desk import open_desk
from utility_node.journal import JOURNAL, Journal
from utility_node.logins import UTILITY_LOGIN, Logins
from utility_node.market import Market
from utility_node.records import Records
from utility_node.round_log import RoundLog

Chores = Callable[[float], Sequence[Output]]
SERVICES_WAIT_S = 120.0  # for a broker that starts along with the market


@dataclass(frozen=True)
class Books:
    journal: Journal
    records: Records | None
    chronicle: Chronicle | None
    first: Observer = lambda _: None

    def note(self, notice: Notice) -> None:
        """A settlement is in the journal when this returns, which is before any bill goes out."""
        self.first(notice)
        for book in (self.journal, self.records, self.chronicle):
            if book:
                book.note(notice)

    def keep_up(self, market: Market, now: float) -> None:
        self.journal.flush()
        if self.records:
            rejected = {name: dict(counts) for name, counts in market.rejected.items()}
            self.records.note_details(late=market.laggards(now), rejected=rejected)
            self.records.refresh()
            beat()


@contextmanager
def keeping_books(
    journal_in: Path, records_in: MarketFolder | None, logs_in: Path | None, once: bool
) -> Iterator[Books]:
    with ExitStack() as stack:
        log = stack.enter_context(closing(RoundLog(logs_in))) if logs_in else None
        journal = stack.enter_context(closing(Journal(journal_in / JOURNAL, once)))
        records = Records(records_in, journal) if records_in else None
        try:
            yield Books(journal, records, Chronicle(log) if log else None)
        finally:
            with suppress(RunError):  # on a full disk, the first error is the one to tell
                journal.flush()
                if records:
                    records.stop()


@contextmanager
def live_books(folder: MarketFolder, once: bool = False) -> Iterator[Books]:
    taken = f"another utility is running in {folder.root}. Stop it, or name another --dir."
    with (
        locked(folder.results, taken),
        keeping_books(folder.results, folder, folder.results, once) as books,
    ):
        try:
            yield books
        except (KeyboardInterrupt, SystemExit):
            books.journal.note_stop()
            raise
        books.journal.note_stop()


def run_utility(
    market: Market,
    books: Books,
    topics: Topics,
    address: BrokerAddress,
    observe: Observer,
    manner: Manner,
    chores: Chores = lambda _: (),
) -> None:
    def all_chores(now: float) -> Sequence[Output]:
        books.keep_up(market, now)
        return chores(now)

    def note(notice: Notice) -> None:
        books.note(notice)
        observe(notice)

    if market.memory.crashed:
        note(Resumed(market.memory.members))
    node: Node = WithChores(rate_limited(market, market.settings.rate_limit), all_chores)
    if not manner.login_is_private:
        node = SoleUtility(node, new_token())
    run_node(node, topics, address, note, replace(manner, qos=market.settings.qos))


def keep_market(
    folder: MarketFolder,
    broker: BrokerAddress,
    observer_for: Callable[[Market, Books], Observer],
    *,
    desk_host: str = "127.0.0.1",
    published: BrokerAddress | None = None,
) -> None:
    """Runs until interrupted, on the terms in the folder, and follows changes to them."""
    logins, token = Logins(folder.secrets), secrets.token_hex(16)
    address = replace(broker, username=UTILITY_LOGIN, password=logins.password(UTILITY_LOGIN))
    with live_books(folder) as books, open_desk(logins, token, desk_host) as port:
        memory = books.journal.recall()
        market = Market(read_terms(folder), new_token(), personal_logins=True, memory=memory)
        join = {
            "desk": f"{desk_host}:{port}",
            "token": token,
            "broker": str(broker),
            "published": str(published or broker),
        }
        store(folder.join, join, private=True)

        def follow_terms(now: float) -> Sequence[Output]:
            market.change_terms(read_terms(folder), now)
            return ()

        observe, manner = observer_for(market, books), Manner(patience_s=SERVICES_WAIT_S)
        run_utility(market, books, Topics(DEFAULT_MARKET), address, observe, manner, follow_terms)
