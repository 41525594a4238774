"""What every form of valuation comes down to, and the plainest form: an expression in q."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt.expressions.expression import Expression
from commonwatt.expressions.shape import Survey, first
from commonwatt.limits import LARGEST_DEMAND


@dataclass(frozen=True)
class Valuation:
    """v(q), and v′(q) from the right, on the range that the customer would ever consume."""

    value: Callable[[float], float]
    slope: Callable[[float], float]
    least: float
    most: float  # its max, or just past its peak


def check_limits(least: float, most: float | None) -> float:
    """The upper limit to work with, if both limits are sound."""
    if not 0 <= least < LARGEST_DEMAND:
        raise InputError(f"min is {least:g}. Use a number from 0 to below {LARGEST_DEMAND:g}.")
    if most is not None and not most >= least:
        raise InputError(f"max is {most:g}, but min is {least:g}. Use a max of at least min.")
    return LARGEST_DEMAND if most is None else min(most, LARGEST_DEMAND)


def parse_valuation(text: str, least: float = 0.0, most: float | None = None) -> Valuation:
    """Raise InputError unless the formula is concave from `least` up to `most` or its peak."""
    most = check_limits(least, most)
    formula = Expression(text, "q")
    whole = Survey.of(formula, least, most)
    peak = first(whole.slopes <= 0)
    rising = whole if peak is None else whole.up_to(peak + 1)
    # Nobody consumes past a peak, so there it is enough that the value never rises again.
    at = (rising if peak else whole).first_wrong_bend(concave=True)
    if at is None and peak:
        at = _first_rise(whole, peak)
    if at is not None:
        raise InputError(
            f"{quoted(text)} is not concave: its slope rises near {whole.place(at)}. "
            "Each further unit must be worth no more than the last, as in 10*log(1+q)"
            + ("; or set a max below that point." if whole.x[at] > least + 1e-3 else ".")
        )
    if (at := rising.first_undefined()) is not None:
        raise InputError(
            f"{quoted(text)} cannot be computed at {whole.place(at)}. "
            f"Correct it, or set a {'max' if at else 'min'} that keeps q clear of that."
        )
    return Valuation(formula.value, formula.slope, least, float(rising.x[-1]))


def _first_rise(survey: Survey, start: int) -> int | None:
    rises = (survey.slopes > 0) & (np.arange(len(survey.x)) > start)
    if rises.any():
        rises &= survey.slopes > survey.expression.slope.noise(survey.x) + 1e-300
    return first(rises)
