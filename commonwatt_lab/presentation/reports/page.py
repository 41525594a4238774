"""Gathers the folders' sections, and writes the page."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from commonwatt.errors import InputError
from commonwatt.files import write_whole, writing_to
from commonwatt_lab.formatting import name_cell
from commonwatt_lab.presentation.pages import asset, chart_library, render
from commonwatt_lab.presentation.reports import run_cards
from commonwatt_lab.presentation.reports.day_cards import day_cards, load_chart, read_day
from commonwatt_lab.presentation.reports.layout import Card, Section
from commonwatt_lab.presentation.reports.recording import Recording, read_recording
from commonwatt_lab.presentation.reports.study_section import study_section
from commonwatt_lab.runs.folder import STUDY, read_stored

MOST_FOLDERS = 24
_CELLS_IN_DETAIL = 8
_DAYS_SHOWN = 4
_USUAL_NAME = "report.html"


def write_report(folders: Sequence[Path], out: Path | None) -> Path:
    """Write one page for these folders, and give its path."""
    folders = list({folder.resolve(): folder for folder in folders}.values())
    if len(folders) > MOST_FOLDERS:
        raise InputError(
            f"a report compares {MOST_FOLDERS} folders at most. Name fewer, or make a study."
        )
    out = _destination(folders, out)
    sections: list[Section] = []
    runs: list[Recording] = []
    simulated = []
    for folder, name in zip(folders, _names(folders), strict=True):
        with _if_damaged(folder):
            if study := read_stored(folder / STUDY):
                sections += [study_section(study), *_study_details(folder, study)]
                simulated.append(study["simulated"])
            else:
                runs.append(read_recording(folder, name))
                simulated.append(runs[-1].simulated)
                _about([runs[-1]], "")  # so that a fault is blamed on the right folder
    if runs:
        sections += _about(runs, "Summary" if len(runs) == 1 else "The runs side by side")
    page = render(
        "report.html",
        title=", ".join(_names(folders)),
        sections=sections,
        simulated=any(simulated),
        all_simulated=all(simulated),
        style=asset("style.css"),
        charts=asset("charts.js"),
        library=chart_library(),
    )
    with writing_to(out.parent, InputError):
        out.parent.mkdir(parents=True, exist_ok=True)
        write_whole(out, page)
    return out


def _destination(folders: Sequence[Path], out: Path | None) -> Path:
    if out is None:
        return (folders[0] if len(folders) == 1 else Path()) / _USUAL_NAME
    if out.is_dir():
        return out / _USUAL_NAME
    if out.exists() and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out: {out} exists, and is no page. Name a file that ends in .html.")
    return out


def _names(folders: Sequence[Path]) -> list[str]:
    """As short as still tells them apart."""
    paths = [folder.resolve() for folder in folders]
    if len({path.name for path in paths}) == len(paths):
        return [path.name for path in paths]
    if len({path.drive for path in paths}) > 1:
        return list(map(str, paths))
    return [os.path.relpath(path, os.path.commonpath(paths)) for path in paths]


@contextmanager
def _if_damaged(folder: Path) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{folder}: its files are not as commonwatt wrote them ({error!r:.100}). "
            "Restore them, or run again."
        ) from None


def _about(runs: Sequence[Recording], title: str, note: str = "") -> list[Section]:
    several = len(runs) > 1
    failures = [f"{run.name}: {failure}" for run in runs if (failure := _failure(run))]
    failures += [f"{run.name}: {each}" for run in runs for each in run.result.get("warnings", ())]
    bars = run_cards.side_by_side(runs) if several and not note else []  # a study has its own
    sections = [Section(title, [*run_cards.facts(runs), *bars], note, failures)]
    for run in runs[:_DAYS_SHOWN]:
        if cards := _day_of(run.result):
            sections.append(Section("The day" + f": {run.label}" * several, cards))
    if any(run.rounds for run in runs):
        sections += [
            Section("Convergence", run_cards.convergence(runs)),
            Section("Latency", run_cards.latency(runs)),
        ]
    tables = {"Events": run_cards.events} if any(run.events for run in runs) else {}
    tables |= {"Stragglers": run_cards.stragglers, "Bills": run_cards.bills}
    for name, card in tables.items():
        cards = [card(run, run.label, several and run is not runs[0]) for run in runs]
        sections.append(Section(name, cards))
    return sections


def _day_of(result: dict[str, Any]) -> list[Card]:
    if "day" in result:
        return day_cards(read_day(result["day"]))
    if isinstance(result.get("g"), list):  # a live market knows no other game's curve
        chart = load_chart({"last settlement": result["g"]}, result["period_minutes"])
        return [Card("Load", chart, wide=True)]
    return []


def _failure(run: Recording) -> str | None:
    if run.result or run.live:
        return run.result.get("failure")
    return "it has no result. It is still running, or was killed."


def _study_details(folder: Path, study: dict[str, Any]) -> list[Section]:
    cells = [
        cell
        for cell in study["cells"]
        if cell["folders"] and (folder / cell["folders"][0]).is_dir()
    ]
    count = min(len(cells), _CELLS_IN_DETAIL)
    chosen = [cells[step * (len(cells) - 1) // max(count - 1, 1)] for step in range(count)]
    runs = [
        read_recording(folder / each["folders"][0], name_cell(each["values"])) for each in chosen
    ]
    which = "each cell" if count == len(cells) else f"{count} of the {len(cells):,} cells"
    note = (
        f"The first repeat of {which}. runs.csv names every run's folder, for a report of its own."
    )
    return _about(runs, "Single runs", note) if runs else []
