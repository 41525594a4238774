"""Checks a crowd's valuations: a few as thoroughly as a single customer's, all at a few points."""

import numpy as np

from commonwatt.errors import InputError, located, quoted
from commonwatt.expressions.parser import with_numbers
from customer_agent.fleet.crowd import Crowd
from customer_agent.valuations.formula import parse_valuation
from customer_agent.valuations.valuation import check_limits

_SPREAD = 8
_OFFSETS = (1e-6, 1e-3, 0.1, 1.0, 10.0, 1e3, 1e6)
_MOST_SUSPECTS = 50


def check_crowd(crowd: Crowd) -> None:
    free = crowd.least < crowd.most  # a load that is fixed needs no valuation
    unsound = ~((crowd.least >= 0) & (crowd.least <= crowd.most))
    suspects = [
        *np.flatnonzero(unsound)[:1],
        *np.flatnonzero(_doubtful(crowd) & free)[:_MOST_SUSPECTS],
    ]
    if len(places := np.flatnonzero(free)):
        varying = (
            each[places] for each in crowd.parameters.values() if isinstance(each, np.ndarray)
        )
        suspects += [places[pick(each)] for each in varying for pick in (np.argmin, np.argmax)]
        suspects += list(places[:: max(len(places) // _SPREAD, 1)])
    for index in dict.fromkeys(map(int, suspects)):
        _check_one(crowd, index)


def _doubtful(crowd: Crowd) -> np.typing.NDArray[np.bool_]:
    """Whose slope rises while it is positive, or whose value is undefined while it rises."""
    fleet = crowd.fleet()
    doubtful = np.zeros(fleet.size, dtype=bool)
    before = fleet.slopes(fleet.least)
    for offset in _OFFSETS:
        q = np.minimum(fleet.least + offset, np.nextafter(fleet.most, fleet.least))
        slopes = fleet.slopes(q)
        doubtful |= (slopes > 0) & (slopes > before * (1 + 1e-6))
        doubtful |= ~(before <= 0) & ~np.isfinite(fleet.values(q))
        before = slopes
    return doubtful


def _check_one(crowd: Crowd, index: int) -> None:
    own = crowd.parameters_of(index)
    numbers = ", ".join(f"{name} = {value:.6g}" for name, value in own.items())
    limits = float(crowd.least[index]), float(crowd.most[index])
    when = f" in period {index % crowd.periods + 1}" * (crowd.periods > 1)
    with located(f"customer {quoted(crowd.id_of(index))}" + when + f", with {numbers}" * bool(own)):
        check_limits(*limits)
        if not all(map(np.isfinite, own.values())):
            raise InputError("a parameter is too large. Narrow its distribution.")
        parse_valuation(with_numbers(crowd.valuation, own), *limits)
