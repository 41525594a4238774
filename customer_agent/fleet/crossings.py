"""For each of many curves, the least q whose marginal value is no more than base + tilt·q.

A quick guess serves where it can be verified. The rest is found by bisection, which cannot fail.
"""

import sys
from dataclasses import dataclass

import numpy as np

from commonwatt.expressions.inverse import undo
from commonwatt.expressions.operations import Floats, Indices
from commonwatt.expressions.tape import Tape
from commonwatt.limits import SMALLEST_DEMAND
from customer_agent.fleet.curves import Curve, Curves

Amounts = float | Floats  # one for all, or one each
_ROUNDING = 4 * sys.float_info.epsilon
_SECANT_STEPS = 10
_WITHIN_A_FACTOR_OF_TWO = 2**52  # as a difference of bits


@dataclass(frozen=True)
class _Problem:
    slope: Curve
    base: Amounts
    tilt: Amounts

    def gain(self, q: Floats) -> Floats:
        return self.slope.over(q) - (self.base + self.tilt * q)

    def take(self, indices: Indices) -> "_Problem":
        return _Problem(
            self.slope.take(indices), pick(self.base, indices), pick(self.tilt, indices)
        )


def pick(amounts: Amounts, indices: Indices | slice) -> Amounts:
    return amounts[indices] if isinstance(amounts, np.ndarray) else amounts


def crossings(curves: Curves, base: Amounts, tilt: Amounts) -> Floats:
    least, most = curves.least, curves.most
    with np.errstate(all="ignore"):
        tilted = bool(np.any(tilt))
        wanting = curves.first_slopes > (base + tilt * least if tilted else base)
        sated = ~(curves.last_slopes > (base + tilt * most if tilted else base))
        demands = np.where(wanting & ~sated, most, least)
        if len(inside := np.flatnonzero(wanting & sated)):
            problem = _Problem(curves.slope, base, tilt)
            if len(inside) < len(demands):
                problem, least, most = problem.take(inside), least[inside], most[inside]
            found = _search(problem, least, most, tilted)
            demands[inside] = np.where(found < SMALLEST_DEMAND, least, found)
    return demands


def _search(problem: _Problem, low: Floats, high: Floats, tilted: bool) -> Floats:
    """The gain is positive at `low`, and not at `high`."""
    slope, zeros = problem.slope, np.zeros_like(low)
    guess = undo(slope, problem.base + zeros) if isinstance(slope, Tape) else None
    if guess is None:
        low, high = _bisect(problem, low, high, _WITHIN_A_FACTOR_OF_TWO)
        guess = _secant(problem, low, high, low, high)
    elif tilted:  # the tilt can only lower it, and a step from there overshoots
        assert isinstance(slope, Tape)
        above = np.fmin(np.where(guess > low, guess, high), high)
        below = undo(slope, problem.base + problem.tilt * above)
        assert below is not None
        guess = _secant(
            problem, np.fmax(np.where(below < above, below, low), low), above, low, high
        )
    guess = guess.clip(low, high)
    charge = np.abs(problem.base) + problem.tilt * guess
    gain, nearby = problem.gain(guess), problem.gain(guess * (1 - 1e-6))
    # Within rounding of the charge or of q itself, and not in the middle of a flat stretch.
    sound = (abs(gain) <= _ROUNDING * (charge + 1e6 * nearby)) & (nearby > 0) & (nearby < charge)
    if len(rest := np.flatnonzero(~sound)):
        guess[rest] = _bisect(problem.take(rest), low[rest], high[rest], 1)[1]
    return guess


def _secant(problem: _Problem, a: Floats, b: Floats, low: Floats, high: Floats) -> Floats:
    gain_a = problem.gain(a)
    for _ in range(_SECANT_STEPS):
        gain_b = problem.gain(b)
        step = np.nan_to_num(gain_b * (b - a) / (gain_a - gain_b), copy=False, posinf=0, neginf=0)
        a, gain_a, b = b, gain_b, (b + step).clip(low, high)
        if (abs(step) <= 1e-11 * b).all():
            break
    return b


def _bisect(problem: _Problem, low: Floats, high: Floats, width: int) -> tuple[Floats, Floats]:
    """Non-negative floats sort as their bits do, so halving the bits ends within 63 steps."""
    below, above = low.view(np.int64), high.view(np.int64)
    while (gap := above - below).max() > width:
        middle = above - gap // 2
        more = problem.gain(middle.view(np.float64)) > 0
        below, above = np.where(more, middle, below), np.where(more, above, middle)
    return below.view(np.float64), above.view(np.float64)
