"""What a run or a live market left in its folder, whether or not it came to an end."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from commonwatt.errors import InputError
from commonwatt.files import from_cell
from commonwatt.market_folder import MarketFolder
from commonwatt_lab.runs.folder import PROVENANCE, RESULT, SCENARIO, read_stored
from commonwatt_lab.scenarios.toml_document import TomlDocument
from commonwatt_lab.tabular.recorded import RecordedColumns, RecordedTable
from utility_node.storage.logs import EVENTS, ROUNDS, TRACE

_OF_ROUNDS = ("round", "g", "residual", "duration_ms", "oldest_age")
_OF_TRACE = ("round_trip_ms", "compute_ms", "transit_ms")


class Mark(NamedTuple):
    round: int
    event: str
    id: str
    detail: str


@dataclass(frozen=True)
class Recording:
    path: Path
    name: str
    result: dict[str, Any]  # a live market's is its last settlement
    provenance: dict[str, Any]
    scenario: dict[str, Any]
    rounds: RecordedColumns | None
    trace: RecordedColumns | None
    events: list[Mark]
    live: bool

    @property
    def simulated(self) -> bool:
        return bool(self.result.get("simulated") or self.provenance.get("simulated"))

    @property
    def label(self) -> str:
        return self.name + " (simulated)" * self.simulated


def _marks(path: Path) -> list[Mark]:
    table = RecordedTable(path)
    marks = []
    for line, row in table.rows():
        if not (number := table.number(row["round"], "round", line)).is_integer():
            raise InputError(f"{path}, line {line}: the round is no whole number. Write one.")
        marks.append(Mark(int(number), row["event"], from_cell(row["id"]), row["detail"]))
    return marks


def read_recording(path: Path, name: str) -> Recording:
    if (results := MarketFolder(path).results).is_dir() and not (path / RESULT).exists():
        path = results
    settlements = [each for each in path.glob("settlements/*.json") if each.stem.isdecimal()]
    last = max(settlements, key=lambda each: int(each.stem), default=None)
    result = read_stored(last or path / RESULT)
    if result is None and not any((path / each).exists() for each in (ROUNDS, PROVENANCE)):
        raise InputError(
            f"{path}: this is no folder of a run, a study or a live market. "
            "Name one that `run --out`, `study` or `serve` wrote."
        )
    rounds = (
        RecordedColumns(path / ROUNDS, _OF_ROUNDS, "slowest") if (path / ROUNDS).exists() else None
    )
    return Recording(
        path,
        name,
        result or {},
        provenance=read_stored(path / PROVENANCE) or {},
        scenario=TomlDocument(path / SCENARIO).content if (path / SCENARIO).exists() else {},
        rounds=rounds if rounds and rounds.numbers else None,
        trace=RecordedColumns(path / TRACE, _OF_TRACE, "id") if (path / TRACE).exists() else None,
        events=_marks(path / EVENTS) if (path / EVENTS).exists() else [],
        live=(path / "status.json").exists(),
    )
