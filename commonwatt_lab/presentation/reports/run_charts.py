"""Charts of one run's rounds, or of several runs' together."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from commonwatt.economics.series import total_of
from commonwatt.expressions.operations import Floats
from commonwatt_lab.presentation.reports.layout import Card, spans_decades, y_scale
from commonwatt_lab.presentation.reports.recording import Recording

_STRETCHES, _BINS, _QUANTILES = 700, 40, 400
_MOST_MARKS = 200


def convergence(runs: Sequence[Recording]) -> list[Card]:
    totals = _lines(runs, "g")
    if len(runs) == 1 and totals and (reference := runs[0].result.get("reference")):
        ends = [totals[0]["x"][0], totals[0]["x"][-1]]
        totals[0]["name"] = "sum of the reports"
        totals.append(
            {"name": "reference", "x": ends, "y": [total_of(reference["g"])] * 2, "dashed": True}
        )
    long = spans_decades([x for each in totals for x in each["x"]])
    # Most of the movement is in the first few rounds.
    demand = {
        "x": "round",
        "logX": long and not any(run.live or run.events for run in runs),
        "y": "g",
    }
    residual = {"x": "round", "y": "residual", "logY": True, "series": _lines(runs, "residual")}
    return [
        Card("Total demand", demand | y_scale(totals) | _marks(runs)),
        Card("Residual", residual | _marks(runs)),
    ]


def latency(runs: Sequence[Recording]) -> list[Card]:
    if not any(_column(run, "duration_ms").any() for run in runs):
        return [Card("No round took any time", note="A simulation's time comes from [network].")]
    durations = [(run.label, _column(run, "duration_ms")) for run in runs]
    durations = [(label, each[np.isfinite(each)]) for label, each in durations]
    shares = [_cumulative(label, each) for label, each in durations if len(each)]
    wide = spans_decades([x for each in shares for x in each["x"]])
    spread = {"x": "duration, ms", "y": "share of rounds", "logX": wide, "series": shares}
    over_time = {"x": "round", "y": "ms"} | y_scale(_lines(runs, "duration_ms")) | _marks(runs)
    cards = [
        Card("Rounds that took no longer than", spread | {"fromZero": True}),
        Card("Duration of each round", over_time),
    ]
    if len(runs) == 1 and shares:
        cards.insert(0, Card("Distribution of durations", _histogram(durations[0][1])))
    if any(_column(run, "oldest_age").any() for run in runs):
        ages = {"x": "round", "y": "rounds", "fromZero": True, "series": _lines(runs, "oldest_age")}
        cards.append(Card("Age of the oldest report in use", ages))
    return cards


def side_by_side(runs: Sequence[Recording]) -> list[Card]:
    def bars(y: str, values: list[float]) -> dict[str, Any]:
        pairs = zip(runs, values, strict=True)
        series = [{"name": run.label, "kind": "bars", "x": [" "], "y": [y]} for run, y in pairs]
        return {"x": "", "y": y, "categories": True} | y_scale(series)

    durations = [_column(run, "duration_ms") for run in runs]
    return [
        Card("Rounds", bars("rounds", [len(each) for each in durations])),
        Card("Time in rounds", bars("s", [float(np.nansum(each)) / 1000 for each in durations])),
    ]


def _marks(runs: Sequence[Recording]) -> dict[str, Any]:
    """A line after each round that something followed. Several runs' would only confuse."""
    by_round: dict[int, str] = {}
    for mark in runs[0].events if len(runs) == 1 else ():
        if mark.event not in ("slow", "rejected"):
            by_round.setdefault(mark.round, f"{mark.event} {mark.id:.20}".strip())
    return {"marks": [[number + 0.5, label] for number, label in by_round.items()][:_MOST_MARKS]}


def _column(run: Recording, name: str) -> Floats:
    return run.rounds.numbers.get(name, np.empty(0)) if run.rounds else np.empty(0)


def _lines(runs: Sequence[Recording], name: str) -> list[dict[str, Any]]:
    lines = []
    for run in runs:
        if len(values := _column(run, name)):
            kept = _extremes(values)
            rounds, values = _column(run, "round")[kept], values[kept]
            lines.append({"name": run.label, "x": _plain(rounds), "y": _plain(values)})
    return lines


def _extremes(values: Floats) -> list[int]:
    """The first rounds, and the lowest and highest of each later stretch: no spike is lost."""
    if len(values) <= 3 * _STRETCHES:
        return list(range(len(values)))
    kept = {*range(_STRETCHES), len(values) - 1}
    for stretch in np.array_split(np.arange(_STRETCHES, len(values)), _STRETCHES):
        kept |= {int(stretch[values[stretch].argmin()]), int(stretch[values[stretch].argmax()])}
    return sorted(kept)


def _cumulative(label: str, durations: Floats) -> dict[str, Any]:
    ordered = np.sort(durations)
    at = np.unique(np.linspace(0, len(ordered) - 1, _QUANTILES).round().astype(int))
    x, y = [ordered[0], *ordered[at]], [0, *((at + 1) / len(ordered))]
    return {"name": label, "steps": True, "x": _plain(np.array(x)), "y": _plain(np.array(y))}


def _histogram(durations: Floats) -> dict[str, Any]:
    counts, edges = np.histogram(durations, _BINS if np.ptp(durations) else 1)
    series = [{"kind": "bars", "x": _plain((edges[:-1] + edges[1:]) / 2), "y": counts.tolist()}]
    return {"x": "duration, ms", "y": "rounds", "fromZero": True, "series": series}


def _plain(values: Floats) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
