"""A study's folder: a folder for each run, and the tables that sum them up."""

import csv
import hashlib
import io
import json
import logging
import os
import re
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from commonwatt import __version__
from commonwatt.errors import InputError
from commonwatt.files import as_cell, to_json, write_whole, writing_to
from commonwatt_lab.results import RESULT_FORMAT
from commonwatt_lab.runs.folder import (
    COPIES,
    PROVENANCE,
    RESULT,
    STUDY,
    machine,
    read_stored,
    versions,
)
from commonwatt_lab.runs.running import Setup
from commonwatt_lab.scenarios.customer import python_files
from commonwatt_lab.scenarios.scenario import Scenario
from commonwatt_lab.scenarios.toml_file import to_toml
from commonwatt_lab.studies.statistics import METRICS, Run, summarise
from commonwatt_lab.studies.study import Study
from customer_agent.plugins.host import digest_of

RESULTS, RUNS = "results.csv", "runs.csv"
_log = logging.getLogger("commonwatt")


class StudyFolder:
    """Places a study's runs, and writes its tables. Refuses a folder that holds other results."""

    def __init__(self, path: Path, study: Study, setup: Setup) -> None:
        self.path, self._study, self._setup = path, study, setup
        self._identity = {
            "study": Path(os.path.relpath(study.path.resolve(), path.resolve())).as_posix(),
            "simulated": setup.simulated,
            # A password is no part of the experiment.
            "broker_asked": re.sub(r"//.*@", "//", setup.broker),
        }
        if (path / RESULT).exists():
            raise InputError(f"{path} holds a run. Name another folder with --out.")
        if (earlier := read_stored(path / STUDY)) is None:
            foreign = any((path / name).exists() for name in (RESULTS, RUNS))
        else:
            foreign = not self._identity.items() <= earlier.items()
        if foreign and not setup.overwrite:
            raise InputError(
                f"{path} holds the tables of another study, or of this one simulated or on another "
                "broker. Name another folder with --out, or add --overwrite."
            )
        made_by = (earlier or {}).get("versions", {}).get("commonwatt", __version__)
        if made_by != __version__ and not setup.overwrite:
            _log.warning(
                "%s was made by commonwatt %s, so its runs are made again. The earlier ones stay "
                "in its folder runs.",
                path,
                made_by,
            )
        self._digest_of = cache(digest_of)

    def place_for(self, scenario: Scenario) -> str:
        """A run's folder. Its name follows from all that decides the result, so it can be
        reused."""
        text, copies = to_toml(scenario, COPIES)
        setup = self._setup
        broker = self._identity["broker_asked"]
        digest = hashlib.sha256(
            repr((text, __version__, broker, setup.simulated, setup.trace)).encode()
        )
        for source in copies:
            digest.update(source.read_bytes())
        return f"runs/{digest.hexdigest()[:12]}"

    def has_same_python(self, scenario: Scenario, place: str) -> bool:
        """Whether any Python of the run at this place worked, and all that it read is unchanged."""
        if not (files := python_files(scenario.customers)):
            return True
        python = (read_stored(self.path / place / PROVENANCE) or {})["python"]
        inputs: dict[str, str | None] = python["inputs"]
        unmoved = set(map(str, files)) <= inputs.keys()
        unchanged = all(self._digest_of(path) == digest for path, digest in inputs.items())
        return unmoved and unchanged and not python["failed"]

    def write(self, runs_by_cell: Sequence[Sequence[Run]]) -> dict[str, Any]:
        """Write the tables. Returns what study.json then holds."""
        study, label = self._study, {"simulated": self._setup.simulated}
        cells = list(zip(study.cells, runs_by_cell, strict=True))
        summaries = [summarise(runs) for runs in runs_by_cell]
        content = {
            "format": RESULT_FORMAT,
            **self._identity,
            "name": study.path.name,
            "complete": all(len(runs) == study.repeats for runs in runs_by_cell),
            "converged": all(each["converged"] == study.repeats for each in summaries),
            "repeats": study.repeats,
            "set": _finite(study.fixed),
            "keys": list(study.sweep),
            "versions": versions(),
            "machine": machine(),
            "cells": [
                {
                    "values": _finite(cell),
                    **summary,
                    "folders": [r.folder for r in runs if r.folder],
                }
                for (cell, runs), summary in zip(cells, summaries, strict=True)
            ],
        }
        results = (cell | label | each for (cell, _), each in zip(cells, summaries, strict=True))
        singles = (
            cell | label | _run_row(run, repeat)
            for cell, runs in cells
            for repeat, run in enumerate(runs, start=1)
        )
        with writing_to(self.path):
            write_whole(self.path / STUDY, to_json(content) + "\n")
            write_whole(self.path / RESULTS, _as_csv(results))
            write_whole(self.path / RUNS, _as_csv(singles))
        return content


def _finite(values: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity, and a swept `max` may be one."""
    plain: dict[str, Any] = json.loads(json.dumps(values), parse_constant=str)
    return plain


def _run_row(run: Run, repeat: int) -> dict[str, Any]:
    return {
        "repeat": repeat,
        "run_seed": run.seed,
        "broker": run.broker,
        "settled": run.settled,
        "converged": run.failure is None,
        **{name: run.figures.get(name) for name in METRICS},
        "folder": run.folder,
        "failure": run.failure,
        "finished_by": run.finished_by,
    }


def _as_csv(rows: Iterable[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for number, row in enumerate(rows):
        if number == 0:
            writer.writerow(map(as_cell, row))
        writer.writerow(
            value if isinstance(value, int | float | None) else as_cell(str(value))
            for value in row.values()
        )
    return text.getvalue()
