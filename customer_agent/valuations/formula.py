"""A valuation given as an expression in q."""

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt.expressions.expression import Expression
from commonwatt.expressions.shape import Survey, first
from customer_agent.valuations.valuation import Valuation, check_limits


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
