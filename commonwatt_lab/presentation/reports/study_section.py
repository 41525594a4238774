"""A study's part of a report: rounds and time against each swept key, and its table."""

from collections import defaultdict
from typing import Any

from commonwatt.formatting import counted
from commonwatt_lab.formatting import name_cell, outcome_of, plain, study_warnings, with_interval
from commonwatt_lab.presentation.reports.layout import (
    Card,
    Chart,
    Section,
    Table,
    spans_decades,
    y_scale,
)
from commonwatt_lab.presentation.reports.run_cards import (
    describe_machine,
    describe_versions,
    spelt_out,
)

_ROUNDS = "rounds", "Rounds", "rounds"
_TIME, _MESSAGES = ("settle_ms", "Time to settle", "ms"), ("messages", "Messages", "messages")
_OF_PRODUCERS = (
    ("self_sufficiency", "Self-sufficiency", "share of the use"),
    ("coordination_gain", "What coordination adds", "surplus"),
)
_LISTED = {
    "rounds": "Rounds",
    "settle_ms": "Time to settle, ms",
    "round_p50_ms": "Median round, ms",
    "round_p99_ms": "99th percentile, ms",
    "messages": "Messages",
    "retransmissions": "Retransmissions",
}
_MOST_SERIES = 24


def study_section(study: dict[str, Any]) -> Section:
    """The charts and the table of a study, from its study.json."""
    cells = study["cells"]
    varied = [key for key in study["keys"] if len({str(c["values"][key]) for c in cells}) > 1]
    takes_time = any(cell["settle_ms"] for cell in cells)  # not if simulated with no delay
    shown = [_ROUNDS, _TIME if takes_time else _MESSAGES]
    shown += [each for each in _OF_PRODUCERS if any(cell.get(each[0]) for cell in cells)]
    charts = [
        Card(f"{title} against {key}", *_against(key, varied, cells, name, unit))
        for key in varied
        for name, title, unit in shown
    ]
    note = (
        f"{counted(len(cells), 'cell')} of {counted(study['repeats'], 'run')} each. Means of the "
        f"runs that settled{', with 95% confidence intervals' * (study['repeats'] > 1)}. "
        + f"Set throughout: {spelt_out(study['set'])}. " * bool(study["set"])
        + f"Broker: {', '.join(sorted({cell['broker'] for cell in cells} - {None}))}. "
        * (not study["simulated"])
        + f"{describe_machine(study['machine'])}; {describe_versions(study['versions'])}."
    )
    unfinished = ["This study is unfinished. Run it again to resume."] * (not study["complete"])
    title = f"Study {study['name']}" + " (simulated)" * study["simulated"]
    return Section(
        title,
        [*charts, Card("Cells", table=_table(study), wide=True)],
        note,
        unfinished + study_warnings(study),
    )


def _against(
    key: str, varied: list[str], cells: list[dict[str, Any]], name: str, unit: str
) -> tuple[Chart, None, str]:
    """One series for each combination of the other keys."""
    values = [cell["values"][key] for cell in cells]
    numeric = all(isinstance(value, int | float) for value in values)
    groups = defaultdict(list)
    for cell in sorted(cells, key=lambda cell: cell["values"][key]) if numeric else cells:
        groups[name_cell({k: cell["values"][k] for k in varied if k != key})].append(cell)
    series = [
        {
            "name": label,
            "kind": "points" if numeric else "bars",
            "x": [each["values"][key] if numeric else plain(each["values"][key]) for each in group],
            "y": [each[name] for each in group],
            "low": [each[f"{name}_low"] for each in group],
            "high": [each[f"{name}_high"] for each in group],
        }
        for label, group in groups.items()
        if any(each[name] is not None for each in group)
    ]
    chart: Chart = {"x": key, "y": unit, "categories": not numeric}
    if numeric and (spans_decades(values) or key == "customers"):
        chart |= {"logX": True, "ticks": sorted(set(values))}
    more = f"The first {_MOST_SERIES} of {len(series):,} series." * (len(series) > _MOST_SERIES)
    return chart | y_scale(series[:_MOST_SERIES]), None, more


def _table(study: dict[str, Any]) -> Table:
    header = [*study["keys"], "Converged", *_LISTED.values()]
    failures = any(cell["failure"] for cell in study["cells"])
    rows = [
        [
            *map(plain, cell["values"].values()),
            outcome_of(cell),
            *(with_interval(cell, name) for name in _LISTED),
            *[cell["failure"] or ""] * failures,
        ]
        for cell in study["cells"]
    ]
    return Table([*header, *["Failure"] * failures], rows, text=[len(header)], tall=True)
