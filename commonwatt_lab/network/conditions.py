"""What one customer's link does to messages, in each direction."""

import hashlib
import struct
from dataclasses import dataclass
from typing import NamedTuple

LONGEST_TAIL = 100  # in multiples of tail_ms
_UNIFORMS = struct.Struct("<8Q")


class Dice:
    """Each draw depends on its occasion and on nothing that happened before. So one seed loses the
    same messages in every run, however the processes are scheduled."""

    def __init__(self, seed: int, owner: str) -> None:
        self._key = hashlib.blake2b(f"{seed}/{owner}".encode()).digest()

    def roll(self, *occasion: object) -> list[float]:
        """Eight independent numbers, uniform on [0, 1)."""
        digest = hashlib.blake2b(repr(occasion).encode(), key=self._key).digest()
        return [(bits >> 11) / 2**53 for bits in _UNIFORMS.unpack(digest)]


class Fate(NamedTuple):
    delays_s: list[float]  # one for each copy that arrives
    held_s: float  # while later messages overtake it


@dataclass(frozen=True)
class Conditions:
    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    tail_ms: float = 0.0
    tail_shape: float = 1.5
    loss: float = 0.0
    duplicate: float = 0.0
    reorder: float = 0.0
    reorder_ms: float = 10.0
    slow_ms: float = 0.0
    slow_chance: float = 1.0

    @property
    def touch_messages(self) -> bool:
        delayed = self.delay_ms or self.jitter_ms or self.tail_ms
        return bool(delayed or self.loss or self.duplicate or self.reorder)

    @property
    def shortest_round_trip_ms(self) -> float:
        always_slow_ms = self.slow_ms if self.slow_chance == 1 else 0.0
        return 2 * max(self.delay_ms - self.jitter_ms, 0.0) + always_slow_ms

    @property
    def long_round_trip_ms(self) -> float:
        """The longest, but for reordering and the far part of a heavy tail."""
        slow_ms = self.slow_ms if self.slow_chance else 0.0
        return 2 * (self.delay_ms + self.jitter_ms + self.tail_ms) + slow_ms

    def chance_of_tail_beyond(self, extra_ms: float) -> float:
        if extra_ms >= LONGEST_TAIL * self.tail_ms:
            return 0.0
        stretch = 2 ** (1 / self.tail_shape) - 1
        return float((1 + stretch * extra_ms / self.tail_ms) ** -self.tail_shape)

    def fate(self, uniforms: list[float]) -> Fate:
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
