"""A scenario's network: the conditions, who gets which, and whether rounds can work under them."""

import hashlib
import math
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

from commonwatt.economics.rules import Policy
from commonwatt.errors import InputError, located, quoted
from commonwatt.settings import HOUR_MS, QOS
from commonwatt.values import Key, Number, as_chance, as_table, as_text, checks_of, unwrapped
from utility_node.negotiation.retries import attempts_within
from utility_node.settings import Settings

_as_time = Number(0, HOUR_MS)
LONGEST_TAIL = 100  # in multiples of tail_ms
_UNIFORMS = struct.Struct("<8Q")


class Dice:
    """Seeded random numbers for one link.

    Each draw depends on its occasion and on nothing that happened before. So one seed loses the
    same messages in every run, however the processes are scheduled.
    """

    def __init__(self, seed: int, owner: str) -> None:
        self._key = hashlib.blake2b(f"{seed}/{owner}".encode()).digest()

    def roll(self, *occasion: object) -> list[float]:
        """Eight independent numbers, uniform on [0, 1)."""
        digest = hashlib.blake2b(repr(occasion).encode(), key=self._key).digest()
        return [(bits >> 11) / 2**53 for bits in _UNIFORMS.unpack(digest)]


class Fate(NamedTuple):
    """What a link does to one message."""

    delays_s: list[float]  # one for each copy that arrives
    held_s: float  # while later messages overtake it


@dataclass(frozen=True)
class Conditions:
    """The conditions of one customer's link. They act on each message, in both directions."""

    delay_ms: Annotated[float, Key("The delay each way.", _as_time)] = 0.0
    jitter_ms: Annotated[float, Key("The delay varies evenly by this much.", _as_time)] = 0.0
    tail_ms: Annotated[float, Key("The median of a further, heavy-tailed delay.", _as_time)] = 0.0
    tail_shape: Annotated[float, Key("Lower makes the tail heavier.", Number(0.5, 100))] = 1.5
    loss: Annotated[float, Key("The chance that a message is lost.", as_chance)] = 0.0
    duplicate: Annotated[float, Key("The chance that a message arrives twice.", as_chance)] = 0.0
    reorder: Annotated[float, Key("The chance that a message is overtaken.", as_chance)] = 0.0
    reorder_ms: Annotated[
        float, Key("How long an overtaken message is held.", Number(0.001, HOUR_MS))
    ] = 10.0
    slow_ms: Annotated[float, Key("How long the customer takes to answer.", _as_time)] = 0.0
    slow_chance: Annotated[float, Key("The share of answers that take so long.", as_chance)] = 1.0

    @property
    def touch_messages(self) -> bool:
        """Whether the link is anything but perfect."""
        delayed = self.delay_ms or self.jitter_ms or self.tail_ms
        return bool(delayed or self.loss or self.duplicate or self.reorder)

    @property
    def shortest_round_trip_ms(self) -> float:
        """The least time from a signal to its answer."""
        always_slow_ms = self.slow_ms if self.slow_chance == 1 else 0.0
        return 2 * max(self.delay_ms - self.jitter_ms, 0.0) + always_slow_ms

    @property
    def long_round_trip_ms(self) -> float:
        """The longest round trip, but for reordering and the far part of a heavy tail."""
        slow_ms = self.slow_ms if self.slow_chance else 0.0
        return 2 * (self.delay_ms + self.jitter_ms + self.tail_ms) + slow_ms

    def chance_of_tail_beyond(self, extra_ms: float) -> float:
        """The chance that the heavy tail adds more than this to a message's delay."""
        if extra_ms >= LONGEST_TAIL * self.tail_ms:
            return 0.0
        stretch = 2 ** (1 / self.tail_shape) - 1
        return float((1 + stretch * extra_ms / self.tail_ms) ** -self.tail_shape)

    def fate(self, uniforms: list[float]) -> Fate:
        """What becomes of a message, given a roll of the dice."""
        lose, double, hold, *for_delays = uniforms
        if lose < self.loss:
            return Fate([], 0.0)
        delays_s = [self._delay_s(*for_delays[:2])]
        if double < self.duplicate:
            delays_s.append(self._delay_s(*for_delays[2:4]))
        return Fate(delays_s, self.reorder_ms / 1000 if hold < self.reorder else 0.0)

    def _delay_s(self, for_jitter: float, for_tail: float) -> float:
        delay_ms = max(self.delay_ms + self.jitter_ms * (2 * for_jitter - 1), 0.0)
        if self.tail_ms:  # Pareto of the second kind, scaled to a median of tail_ms
            power = 1 / self.tail_shape
            multiple = ((1 - for_tail) ** -power - 1) / (2**power - 1)
            delay_ms += self.tail_ms * min(multiple, LONGEST_TAIL)
        return delay_ms / 1000


_MOST_GROUPS = 100
CONDITION_CHECKS = checks_of(Conditions)


def _as_ids(value: object) -> list[str]:
    value = unwrapped(value)
    return list(map(as_text, value if isinstance(value, list | tuple) else [value]))


def _as_groups(value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not all(isinstance(v, Mapping) for v in value.values()):
        raise InputError("start each group with its name, as in [network.groups.rural].")
    if len(value) > _MOST_GROUPS:
        raise InputError(f"there are more than {_MOST_GROUPS} groups, the limit. Use fewer.")
    groups = {}
    for title, given in value.items():
        with located(str(title)):
            groups[str(title)] = group = as_table(GROUP_CHECKS, given)
            if ("customers" in group) == ("share" in group):
                raise InputError(
                    f"say who is in {quoted(str(title))}: either customers = [their ids], or a "
                    "share such as 0.05."
                )
    return groups


@dataclass(frozen=True)
class Group(Conditions):
    """Some customers, whose conditions differ from the whole network's."""

    customers: Annotated[
        list[str] | None, Key("The ids of its members.", _as_ids, list[str | float] | str | float)
    ] = None
    share: Annotated[
        float | None, Key("Its share of all customers, if it lists none.", as_chance)
    ] = None


@dataclass(frozen=True)
class Network(Conditions):
    """The conditions of every link, and what holds for the whole market."""

    qos: Annotated[int, QOS] = 0
    rate_limit: Annotated[
        float | None, Key("So many messages a second reach the utility.", Number(2, math.inf))
    ] = None
    groups: Annotated[dict[str, Group] | None, Key("Groups of customers, by name.", _as_groups)] = (
        None
    )


GROUP_CHECKS, NETWORK_CHECKS = checks_of(Group), checks_of(Network)
as_network: Callable[[object], dict[str, Any]] = partial(as_table, NETWORK_CHECKS)
as_own_network: Callable[[object], dict[str, Any]] = partial(as_table, CONDITION_CHECKS)


MARKET_WIDE = ("qos", "rate_limit")
_NOT_CONDITIONS = (*MARKET_WIDE, "groups", "customers", "share")
_LONGEST_TRIP = 0.6  # of drop_after_s, part of which passes before a roll call
_BEARABLE_DROP_CHANCE = 1e-4  # for one customer in one round
_ALLOWANCE_MS, _ALLOWANCE_EACH_MS = 20.0, 0.5  # for the broker and the processes themselves


def assign(
    network: Mapping[str, Any], own: Mapping[str, Mapping[str, float] | None], seed: int
) -> dict[str, Conditions]:
    """Each member's conditions.

    `own` maps every id to its own table. That overrides groups, and those the whole network.
    """
    tables = {name: _conditions_in(network) for name in own}
    for title, group in network.get("groups", {}).items():
        for name in _members(title, group, list(own), seed):
            tables[name] |= _conditions_in(group)
    return {name: Conditions(**{**table, **(own[name] or {})}) for name, table in tables.items()}


def _conditions_in(table: Mapping[str, Any]) -> dict[str, float]:
    return {key: value for key, value in table.items() if key not in _NOT_CONDITIONS}


def _members(title: str, group: Mapping[str, Any], ids: list[str], seed: int) -> Sequence[str]:
    if "share" not in group:
        named: Sequence[str] = group["customers"]
        if strangers := set(named).difference(ids):
            raise InputError(
                f"network: group {quoted(title)}: no customer has the id "
                f"{quoted(min(strangers))}. Correct it, or leave it out."
            )
        return named
    count = max(math.floor(group["share"] * len(ids) + 0.5), group["share"] > 0)
    return sorted(ids, key=lambda name: Dice(seed, name).roll("group", title))[:count]


def fitting_retry_ms(links: Mapping[str, Conditions]) -> float:
    """The default retry_ms: short only where messages get lost, to spare needless traffic."""
    longest_ms = max((each.long_round_trip_ms for each in links.values()), default=0.0)
    soon_ms = longest_ms + _ALLOWANCE_MS + _ALLOWANCE_EACH_MS * len(links)
    return soon_ms if any(each.loss for each in links.values()) else max(soon_ms, Settings.retry_ms)


def check_rate(settings: Settings, members: int) -> None:
    """Refuse a rate limit at which one round would outlast drop_after_s."""
    if settings.rate_limit and (round_s := members / settings.rate_limit) > settings.drop_after_s:
        raise InputError(
            f"network: rate_limit: {members:,} reports take {round_s:g} s at that rate, but a "
            f"customer is dropped after {settings.drop_after_s:g} s of silence. Raise the rate, "
            f"or drop_after_s to {math.ceil(round_s)}."
        )


def check_workable(settings: Settings, links: Mapping[str, Conditions]) -> None:
    """Refuse conditions under which sound customers would be dropped, or no report be in time."""
    patience_s = settings.drop_after_s
    for link, name in {link: name for name, link in reversed(list(links.items()))}.items():
        trip_s = link.long_round_trip_ms / 1000
        if trip_s > _LONGEST_TRIP * patience_s:
            raise InputError(
                f"network: an answer from {quoted(name)} takes up to {trip_s:g} s, but a customer "
                f"is dropped after {patience_s:g} s of silence. Shorten its delays, or raise "
                f"drop_after_s to {math.ceil(trip_s / _LONGEST_TRIP)}."
            )
        spare_ms = 1000 * (patience_s - trip_s) + 2 * link.tail_ms
        far = link.chance_of_tail_beyond  # a delayed message holds up every repeat behind it
        if (chance := 2 * far(spare_ms) + far(spare_ms / 2) ** 2) > _BEARABLE_DROP_CHANCE:
            raise InputError(
                f"network: the tail would hold an answer from {quoted(name)} for over "
                f"{patience_s:g} s in about {min(chance, 1):.2%} of rounds, and it would be "
                "dropped. Lower tail_ms, or raise drop_after_s above "
                f"{2 * LONGEST_TAIL * link.tail_ms / 1000 + trip_s:g}."
            )
        held_too_long = 2 * link.reorder_ms / 1000 + trip_s >= patience_s
        arrives = (1 - link.loss) * (1 - link.reorder * held_too_long)
        attempts = attempts_within(settings.retry_s, patience_s, trip_s)
        if (chance := (1 - arrives**2) ** attempts) > _BEARABLE_DROP_CHANCE:
            raise InputError(
                f"network: all {attempts} attempts to reach {quoted(name)} would fail in "
                f"{chance:.2%} of rounds, and it would be dropped. Lower loss"
                f"{', reorder_ms' * held_too_long} or retry_ms, or raise drop_after_s."
            )
    shortest_ms = min(each.shortest_round_trip_ms for each in links.values())
    if settings.policy is Policy.DEADLINE and settings.deadline_ms <= shortest_ms:
        raise InputError(
            f"deadline_ms: no report can arrive within {settings.deadline_ms:g} ms, since the "
            f"shortest round trip takes {shortest_ms:g} ms. Use a longer deadline."
        )
