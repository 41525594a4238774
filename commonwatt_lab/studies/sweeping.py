"""Makes a study's runs one at a time, so that none disturbs another's timing."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from commonwatt.errors import CommonwattError, InputError, located
from commonwatt.files import locked
from commonwatt_lab.results import to_content
from commonwatt_lab.runs.folder import RESULT, read_stored
from commonwatt_lab.runs.running import Setup, check_setup, conduct
from commonwatt_lab.studies.folder import StudyFolder
from commonwatt_lab.studies.statistics import Run
from commonwatt_lab.studies.study import Cell, Study

_WRITE_EVERY_S = 5.0


class Progress(NamedTuple):
    """How far a study has got."""

    done: int
    total: int
    seconds_left: float | None
    cell: Cell
    detail: str


def sweep(study: Study, setup: Setup, show: Callable[[Progress], None]) -> dict[str, Any]:
    """Make the runs that a study's folder lacks. Its tables are written even if interrupted."""
    assert setup.out is not None
    out = Path(setup.out)
    _check_any_cell_can_run(study, setup)
    with locked(out, f"a study is already running in {out}. Let it end, or name another --out."):
        return _Sweep(study, setup, StudyFolder(out, study, setup), show).carry_out()


def _check_any_cell_can_run(study: Study, setup: Setup) -> None:
    refusals = []
    for cell in study.cells:
        try:
            check_setup(study.scenario_for(cell, 0), setup)
        except InputError as error:
            refusals.append(error)
        else:
            return
    with located(f"{study.path}: no cell can run"):
        raise refusals[0]


class _Sweep:
    def __init__(
        self, study: Study, setup: Setup, folder: StudyFolder, show: Callable[[Progress], None]
    ) -> None:
        self._study, self._setup, self._folder, self._show = study, setup, folder, show
        self._cells = study.cells
        # Repeats outermost: a drift in the machine's speed then falls on all cells alike.
        self._order = [(r, c) for r in range(study.repeats) for c in range(len(self._cells))]
        self._runs: dict[tuple[int, int], Run] = {}
        self._seconds: dict[int, float] = {}  # that a cell's run took

    def carry_out(self) -> dict[str, Any]:
        if not self._setup.overwrite:
            for repeat, index in self._order:
                self._recall(repeat, index)
        written_at = -_WRITE_EVERY_S
        try:
            for repeat, index in self._order:
                if time.monotonic() > written_at + _WRITE_EVERY_S:
                    self._write()
                    written_at = time.monotonic()
                if (repeat, index) not in self._runs:
                    began = time.monotonic()
                    self._runs[repeat, index] = self._make(repeat, index)
                    self._seconds[index] = time.monotonic() - began
        finally:
            content = self._write()
        return content

    def _recall(self, repeat: int, index: int) -> None:
        """A run that broke down, or whose result is damaged or out of date, is made again."""
        with suppress(CommonwattError, OSError, KeyError, TypeError):
            scenario = self._study.scenario_for(self._cells[index], repeat)
            place = self._folder.place_for(scenario)
            result = read_stored(self._folder.path / place / RESULT)
            if result and self._folder.has_same_python(scenario, place):
                self._runs[repeat, index] = Run.of(result, place, scenario.seed)

    def _make(self, repeat: int, index: int) -> Run:
        cell, began, left = self._cells[index], time.monotonic(), self._seconds_left()

        def show(detail: str) -> None:
            spent = min(time.monotonic() - began, self._expected(index)) if self._seconds else 0
            still = None if left is None else left - spent
            self._show(Progress(len(self._runs), len(self._order), still, cell, detail))

        show("starting")
        place = seed = None
        try:
            scenario = self._study.scenario_for(cell, repeat)
            check_setup(scenario, self._setup)
            place, seed = self._folder.place_for(scenario), scenario.seed
            out, source = self._folder.path / place, str(self._study.path)
            setup = self._setup._replace(out=out, overwrite=True, source=source)
            return Run.of(to_content(conduct(scenario, setup, show)), place, seed)
        except Exception as error:  # whatever it is, the other cells must not be lost
            reason = str(error) if isinstance(error, CommonwattError) else repr(error)
            exists = place is not None and (self._folder.path / place).exists()
            return Run(reason, place if exists else None, seed)

    def _expected(self, index: int) -> float:
        return self._seconds[index] if index in self._seconds else fmean(self._seconds.values())

    def _seconds_left(self) -> float | None:
        if not self._seconds:
            return None
        usual = fmean(self._seconds.values())
        return sum(self._seconds.get(c, usual) for r, c in self._order if (r, c) not in self._runs)

    def _write(self) -> dict[str, Any]:
        by_cell: list[list[Run]] = [[] for _ in self._cells]
        for (_, index), run in sorted(self._runs.items()):
            by_cell[index].append(run)
        return self._folder.write(by_cell)
