"""Plays a curious utility. It is given messages, and never a valuation or a load."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from commonwatt.economics.cost import Cost, Quote, costs_by_period
from commonwatt.economics.kinks import KinkPremiums
from commonwatt.economics.rules import Dynamics
from commonwatt.protocol.messages import PeriodSignal, SignalKind, Terms
from commonwatt.series import Floats
from commonwatt_lab.leakage.transcript import Round, Transcript
from customer_agent.dynamics.momentum import Momentum

_ROUNDING = 1e-7
Line = tuple[Floats, Floats]  # the charge is base + tilt × demand, by period. NaN where unknown


class Answer(NamedTuple):
    """A member's best demand by period, at known charges."""

    demands: Floats
    charges: Floats


@dataclass
class Inferred:
    """What the utility believes of one member."""

    answers: list[Answer] = field(default_factory=list)  # without its loads, if those are known
    loads: Floats | None = None  # spread evenly over their window


def _costs(terms: Terms) -> list[Cost]:
    return costs_by_period(terms.cost, terms.later_costs, terms.periods)


def _line(heard: Round) -> Line:
    """The charge that a signal names. A total names none."""
    base, tilt = np.full(heard.terms.periods, np.nan), np.zeros(heard.terms.periods)
    for at, (cost, (kind, value)) in enumerate(
        zip(_costs(heard.terms), heard.signal.calls(), strict=True)
    ):
        quote = cost.quote_on_kink(value) if kind is SignalKind.MARGINAL_COST else None
        if kind is SignalKind.CHARGE:
            base[at] = value
        elif quote := cost.quote(value) if kind is SignalKind.TRIAL else quote:
            base[at], tilt[at] = quote.line(heard.terms.game)
    return base, tilt


def _answer(demands: Floats, line: Line) -> Answer:
    return Answer(demands, line[0] + line[1] * demands)


def _trials(transcript: Transcript) -> list[tuple[Round, Line]]:
    """The rounds in which everyone gives its best demand at a charge."""
    exact = (
        each
        for each in transcript.rounds
        if not (isinstance(each.signal, PeriodSignal) and each.signal.stiffness)
    )
    return [(each, line) for each in exact if not np.isnan((line := _line(each))[0]).all()]


def _final_line(transcript: Transcript) -> Line:
    """The last charge that was named in each period, or else the one at the last total."""
    terms = transcript.rounds[-1].terms
    rounds = [each for each in transcript.rounds if each.terms is terms]
    base, tilt = np.full(terms.periods, np.nan), np.zeros(terms.periods)
    for named, slope in map(_line, rounds):
        base, tilt = np.where(np.isnan(named), base, named), np.where(np.isnan(named), tilt, slope)
    for at in np.flatnonzero(np.isnan(base)).tolist():
        premiums, calls = (
            KinkPremiums(_costs(terms)[at], terms.game),
            (r.signal.calls()[at] for r in rounds),
        )
        for g in (totals := [value for kind, value in calls if kind is SignalKind.TOTAL])[1:]:
            premiums.hear(g)
        base[at], tilt[at] = premiums.quote(totals[-1]).line(terms.game)
    return base, tilt


def from_final_demands(transcript: Transcript) -> dict[str, Inferred]:
    """What the bills tell: one answer each. Masks leave no more of a single negotiation."""
    line = _final_line(transcript)
    return {name: Inferred([_answer(q, line)]) for name, q in transcript.finals.items()}


def from_plain_reports(transcript: Transcript) -> dict[str, Inferred]:
    """Each trial gives an answer, and so does each damped best response, once that is undone."""
    trials, inferred = _trials(transcript), from_final_demands(transcript)
    tried = {name: [_answer(r.plain[name], line) for r, line in trials] for name in inferred}
    others = [each for name, each in tried.items() if name not in transcript.with_loads]
    for name, known in inferred.items():
        _add(known, tried[name], name in transcript.with_loads, others)
        known.answers += _best_responses(transcript, name)
    return inferred


def from_difference(whole: Transcript, without: Transcript) -> dict[str, Inferred]:
    """From two masked negotiations that differ by one member.

    At the same charge, the sums differ by that member's answer. And everyone else has two final
    demands, at two charges.
    """
    inferred, second = from_final_demands(whole), from_final_demands(without)
    (name,) = inferred.keys() - second.keys()
    for other, known in second.items():
        inferred[other].answers += known.answers
    differences = []
    theirs = np.array([(base, each.sums) for each, (base, _) in _trials(without)])
    for heard, line in _trials(whole) if len(theirs) else ():
        rest = [_read_off(theirs[:, :, at], charge) for at, charge in enumerate(line[0].tolist())]
        differences.append(_answer(heard.sums - np.array(rest), line))
    others = [inferred[each].answers for each in second if each not in whole.with_loads]
    _add(inferred[name], differences, name in whole.with_loads, others)
    return inferred


def _read_off(points: Floats, charge: float) -> float:
    """The sum at a charge, on a straight line between the nearest that were tried."""
    charges, sums = points[np.isfinite(points[:, 0])].T
    order = np.argsort(charges)
    return float(
        np.interp(charge, charges[order], sums[order], np.nan, np.nan) if len(sums) else np.nan
    )


def _add(known: Inferred, tried: list[Answer], has_loads: bool, others: list[list[Answer]]) -> None:
    if has_loads and tried:
        known.loads = _loads(tried, others)
    loads = 0.0 if known.loads is None else known.loads
    known.answers += [Answer(each.demands - loads, each.charges) for each in tried]


def _loads(tried: list[Answer], others: list[list[Answer]]) -> Floats | None:
    """During the trials, loads stay spread over their window while own use follows the charge.

    Own use may vanish at some charge, or be alike in all periods, or move in proportion to that of
    members with no loads. Of these guesses, take the one that looks most like a window.
    """
    demands = np.array([each.demands for each in tried])
    guesses = [np.fmin.reduce(demands), demands[0] - demands[0].min()]
    if others:
        with np.errstate(all="ignore"):
            first, second = _two_charges(tried)
            choke = _median(np.array(list(map(_choke_price, others))))
            choke = np.where(np.isnan(choke), _median(choke), choke)
            one, two = (np.maximum(1 - each.charges / choke, 0) for each in (first, second))
            guesses.append((one * second.demands - two * first.demands) / (one - two))

    def likeness(guess: Floats) -> float:
        if not np.isfinite(guess).all() or (top := guess.max()) <= 0 or guess.min() < -1e-3 * top:
            return 0
        idle, full = (np.count_nonzero(abs(guess - each) <= 1e-3 * top) for each in (0, top))
        return float(idle + full) * bool(idle)

    best = max(guesses, key=likeness)
    return np.maximum(best, 0.0) if likeness(best) > len(best) / 2 else None


def _two_charges(answers: list[Answer]) -> tuple[Answer, Answer]:
    """The first answer and, in each period, the next one at another charge."""
    demands, charges = (np.array(each) for each in zip(*answers, strict=True))
    rows = (abs(charges - charges[0]) > _ROUNDING * charges[0]) & np.isfinite(demands)
    at = rows.argmax(axis=0), np.arange(demands.shape[1])
    return answers[0], Answer(demands[at], charges[at])


def _choke_price(answers: list[Answer]) -> Floats:
    """The charge at which a straight line through two answers reaches 0."""
    first, second = _two_charges(answers)
    rise = second.charges - first.charges
    return first.charges + rise * first.demands / (first.demands - second.demands)


def _median(rows: Floats) -> Floats:
    """Of each column's finite values."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # if it has none
        return np.asarray(np.nanmedian(np.where(np.isfinite(rows), rows, np.nan), axis=0))


def _best_responses(transcript: Transcript, name: str) -> list[Answer]:
    terms = transcript.rounds[0].terms
    rounds = [each for each in transcript.rounds if each.terms is terms]
    if terms.dynamics is not Dynamics.BEST_RESPONSE:
        return []
    found = np.full((2, len(rounds), terms.periods), np.nan)
    for at, cost in enumerate(_costs(terms)):
        calls = [(each.signal.calls()[at], float(each.plain[name][at])) for each in rounds]
        heard = [(g, q) for (kind, g), q in calls if kind is SignalKind.TOTAL]
        for number, point in enumerate(_undamped(heard, terms, cost)):
            found[:, number, at] = point
    return list(map(Answer, *found))


def _undamped(
    heard: list[tuple[float, float]], terms: Terms, cost: Cost
) -> Iterator[tuple[float, float]]:
    """From each total and the report that answered it: the response, and the charge it expected."""
    premiums, momentum, count = KinkPremiums(cost, terms.game), Momentum(), terms.customers
    reported = before = heard[0][1]
    for g, report in heard[1:]:
        premiums.hear(g)
        # A report lies beyond its response, so it shows an overshoot just as well.
        weight = momentum.weight(g, reported, report, before) * (terms.momentum and count > 1)
        response = (report + weight * before) / (1 + weight)
        crowd, alone = 2 / (1 / count + reported / g) if g else count, g + response - reported
        expected: Quote = premiums.quote(max(g + crowd * (response - reported), 0.0))
        yield response, expected.charge(terms.game, response / alone if alone > 0 else 0.0)
        reported, before = report, response
