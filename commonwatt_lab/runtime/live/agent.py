"""One customer in the foreground, which follows edits to the files that describe it."""

import random
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Self

from commonwatt.errors import CommonwattError, InputError
from commonwatt.protocol.node import Output
from commonwatt.terminal import tell
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.session import ConnectionOptions
from commonwatt_lab.scenarios import customer as scenario
from commonwatt_lab.scenarios.customer import named_file
from customer_agent.customer import CustomerNode
from customer_agent.plugins.plugin import PluginError, PluginName
from customer_agent.preferences import Preferences
from customer_agent.profile import Filled, opened
from customer_agent.service import run_customer
from customer_agent.valuations.table import is_per_unit


def made_up_valuation() -> str:
    """Example 2's family, with a random α that only this process knows."""
    return f"{random.uniform(10, 11):.6f}*log(1+q)"


class Agent:
    """The customer of `commonwatt agent`. Its Python, if any, runs while it is entered."""

    def __init__(self, described: scenario.Customer) -> None:
        self._described = described
        texts = (each for each in (described.valuation, described.rule) if isinstance(each, str))
        self._files = [path for text in texts if (path := named_file(text))]
        self._loaded = self._seen = self._versions()
        self._plugins = ExitStack()

    def __enter__(self) -> Self:
        try:
            self._customer = CustomerNode(self._described.id, self._load(self._described))
        except PluginError as error:
            raise InputError(str(error)) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._plugins.close()

    def take_part(self, market: str, address: BrokerAddress, options: ConnectionOptions) -> None:
        """Until the market closes, or refuses it."""
        run_customer(self._customer, market, address, options, self._follow_edits)

    def _follow_edits(self, now: float) -> Sequence[Output]:
        # A file must look the same twice, or it may be only half saved.
        earlier, self._seen = self._seen, self._versions()
        if self._seen == self._loaded or self._seen != earlier:
            return []
        self._loaded = self._seen
        try:
            preferences = self._load(replace(self._described))  # a copy reads the files again
        except CommonwattError as error:
            tell(f"keeping the earlier valuation: {error}")
            return []
        tell("took up the edited file")
        return self._customer.revise(preferences, now)

    def _load(self, described: scenario.Customer) -> Preferences:
        profile, plugins = scenario.profile_of(described), ExitStack()
        preferences = plugins.enter_context(opened(profile))
        self._plugins.close()
        self._plugins = plugins
        if not isinstance(points := profile.valuation, str | Filled | PluginName):
            meaning = "the price of one more unit" if is_per_unit(points) else "total value"
            tell(f"reading the table's amounts as {meaning}")
        return preferences

    def _versions(self) -> list[tuple[int, int] | None]:
        versions: list[tuple[int, int] | None] = []
        for path in self._files:
            try:
                status = path.stat()
                versions.append((status.st_mtime_ns, status.st_size))
            except OSError:
                versions.append(None)
        return versions
