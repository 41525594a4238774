"""The day on the dashboard: the scenario's three games, beside the market's last settlement."""

import threading
from dataclasses import asdict
from typing import Any

from commonwatt.errors import CommonwattError
from commonwatt_lab.days.overview import day_of
from commonwatt_lab.days.solver import DaySolver
from commonwatt_lab.reference.solution import solver_for
from commonwatt_lab.reports.day_cards import day_cards
from commonwatt_lab.reports.layout import Card
from commonwatt_lab.results import Day
from commonwatt_lab.scenarios.scenario import Scenario
from commonwatt_lab.solving import usual_today

_NOTE = "The games are solved for the scenario's own customers, and not for any who joined later."


class DayPanel:
    """It is solved when the page is first opened, since that takes a core from the rounds."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._solving = threading.Thread(target=self._solve, daemon=True)
        self._day: Day | None = None
        self._note = "The three games are being solved."

    def cards(self, settled: list[float] | None) -> list[dict[str, Any]]:
        if self._solving.ident is None:
            self._solving.start()
        if self._day is None:
            return [asdict(Card("The day", note=self._note, wide=True))]
        first, *others = map(asdict, day_cards(self._day, settled))
        return [first | {"note": _NOTE}, *others]

    def _solve(self) -> None:
        try:
            with solver_for(self._scenario, self._scenario.customers) as solver:
                assert isinstance(solver, DaySolver)
                self._day = day_of(solver, usual_today(self._scenario))
        except CommonwattError as error:
            self._note = str(error)
