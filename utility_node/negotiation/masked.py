"""The utility's side of masked rounds: it passes the public keys on, and sees only sums."""

from collections.abc import Mapping

import numpy as np

from commonwatt.protocol.masks import add_up, is_usable, report_bytes
from commonwatt.protocol.messages import AnyReport, Fault, KeyOffer, Keys, MaskedReport, Terms
from commonwatt.protocol.node import Output, Post
from commonwatt.series import Floats
from utility_node.membership.roster import Member
from utility_node.negotiation.requests import Requests
from utility_node.negotiation.retries import RetryTimer
from utility_node.negotiation.rounds import Answer, Exchange, Rounds


class KeyRequests(Requests):
    """Collects a public key from each member. The request is the terms."""

    def __init__(
        self, terms: Terms, members: Mapping[str, Member], timer: RetryTimer, now: float
    ) -> None:
        super().__init__(members, timer, now)
        self._terms, self.keys = terms, set[bytes]()

    def received(self, seat: str, key: bytes, now: float) -> Fault | None:
        """Take a key, or say what is wrong with it."""
        if seat not in self.owed:
            return Fault.DUPLICATE
        if key in self.keys or not is_usable(key):  # its neighbours would be blamed for it
            return Fault.MALFORMED
        self.keys.add(key)
        self._answered(seat, True, now)
        return None

    def _ask(self, seat: str) -> Post:
        return Post(self._terms, seat)


class MaskedRounds(Rounds):
    """Rounds whose search hears one row of demands, the sums, as if from a feeder of everyone.

    The first round's time includes the agreement of the keys.
    """

    @property
    def waiting(self) -> KeyRequests | Exchange:
        return self._keys if self._keys.owed else self.exchange

    def offered(self, seat: str, offer: KeyOffer, now: float) -> list[Output] | Fault:
        if fault := self._keys.received(seat, offer.key, now):
            return fault
        if self._keys.owed:
            return []
        self.exchange.preamble = Keys(self.token, b"".join(sorted(self._keys.keys)))
        asked_at, outputs = self._began_at, super()._start(now)
        self._began_at = asked_at
        return outputs

    def fits(self, report: AnyReport) -> bool:
        size = report_bytes(self._settings.periods)
        return isinstance(report, MaskedReport) and len(report.masked) == size

    def wake(self, now: float) -> list[Output]:
        return self._keys.wake(now) if self._keys.owed else super().wake(now)

    def _start(self, now: float) -> list[Output]:
        self._keys = KeyRequests(self.terms, self._members, self._timer, now)
        self._began_at, self._sampled = now, {}
        return [Post(self.terms)]

    def _read(self, answers: list[Answer]) -> tuple[Floats, float] | None:
        reports = [each.report.masked for each in answers if isinstance(each.report, MaskedReport)]
        sums = add_up(reports, self.terms.signed)
        return sums and (np.array([sums.totals]), sums.step)
