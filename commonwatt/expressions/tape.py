"""A formula as a flat list of steps, evaluated at one point or at many."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from commonwatt.expressions.operations import ON_ARRAYS, ON_FLOATS, Floats

_BESIDE_ZERO = 1e-100
_JITTER = 1e-12  # thousands of times one rounding error


class Step(NamedTuple):
    operation: str
    left: int
    right: int | None = None


class Tape:
    """Registers hold the variable, the constants, then each step's result. The last is the value.

    Evaluation never raises. At an isolated 0/0 or 0 × ∞ it gives the limit; elsewhere NaN.
    """

    def __init__(self, steps: tuple[Step, ...], constants: Sequence[float | Floats]) -> None:
        self.steps = steps
        self.constants = constants
        self._float_steps = [(ON_FLOATS[name], left, right) for name, left, right in steps]

    def __call__(self, x: float) -> float:
        registers: list[Any] = [float(x), *self.constants]  # numpy's would warn, not raise
        try:
            for function, left, right in self._float_steps:
                if right is None:
                    registers.append(function(registers[left]))
                else:
                    registers.append(function(registers[left], registers[right]))
            value: float = registers[-1]
        except (ArithmeticError, ValueError):
            value = math.nan
        return float(self.over(np.array([x]))[0]) if math.isnan(value) else value

    def over(self, xs: Floats) -> Floats:
        values = self._run(xs)
        for direction in (math.inf, 0.0):
            undefined = np.isnan(values)
            if not undefined.any():
                break
            beside = np.maximum(np.nextafter(xs, direction), _BESIDE_ZERO)
            values = np.where(undefined, self._run(beside), values)
        return values

    def noise(self, xs: Floats) -> Floats:
        """A generous bound on rounding error, found by shaking every intermediate result."""
        with np.errstate(all="ignore"):
            shaken = self._run(np.tile(xs, (4, 1)), np.random.default_rng(0))
            largest: Floats = abs(shaken - self.over(xs)).max(axis=0)
        return np.nan_to_num(largest, nan=0.0, posinf=0.0)

    def _run(self, xs: Floats, random: np.random.Generator | None = None) -> Floats:
        registers: list[Any] = [xs, *self.constants]
        with np.errstate(all="ignore"):
            for name, left, right in self.steps:
                operands = [registers[slot] for slot in (left, right) if slot is not None]
                result = ON_ARRAYS[name](*operands)
                if random is not None:
                    result = result * (1 + random.uniform(-_JITTER, _JITTER, xs.shape))
                registers.append(result)
        values: Floats = registers[-1] + np.zeros_like(xs)
        return values


def stack_alike(tapes: Sequence[Tape]) -> Iterator[tuple[list[int], Tape]]:
    """Merge tapes that differ only in their constants: (their positions, one tape for all)."""
    groups: dict[tuple[tuple[Step, ...], int], list[int]] = {}
    for position, tape in enumerate(tapes):
        groups.setdefault((tape.steps, len(tape.constants)), []).append(position)
    for (steps, _), positions in groups.items():
        columns = np.array([tapes[position].constants for position in positions]).T
        yield positions, Tape(steps, list(np.ascontiguousarray(columns)))
