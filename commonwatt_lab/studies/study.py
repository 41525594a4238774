"""Reads a study file, and makes the scenario of each of its cells."""

import itertools
import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from commonwatt.errors import InputError, quoted, suggest
from commonwatt.values import Key, Problems, Whole, as_text, checks_of
from commonwatt_lab.scenarios.customer import Origin
from commonwatt_lab.scenarios.examples import example_2
from commonwatt_lab.scenarios.models import model
from commonwatt_lab.scenarios.overrides import COUNT, changed, checked
from commonwatt_lab.scenarios.scenario import Scenario
from commonwatt_lab.scenarios.toml_document import TomlDocument
from commonwatt_lab.scenarios.toml_file import read_scenario
from commonwatt_lab.tabular.text import Encoding

STUDY_FORMAT = 1
_log = logging.getLogger("commonwatt")
MAX_RUNS = 10_000
_SCENARIO, _CUSTOMERS_FILE = "scenario", "customers_file"
Cell = dict[str, Any]  # one value of each swept key


def _as_section(name: str, value: object) -> object:
    if not isinstance(value, dict):
        raise InputError(f"start this section with a line [{name}].")
    return value


@model
class StudyFile:
    """The keys of a study's file."""

    format: Annotated[int, Key("The version of this format.", Whole(1), Literal[1])] = STUDY_FORMAT
    encoding: Encoding = None
    scenario: Annotated[str | None, Key("Its file. Without one, Example 2.", as_text)] = None
    repeats: Annotated[int, Key("Runs of each cell, each with the next seed.", Whole(1))] = 1
    set: Annotated[
        dict[str, Any], Key("Scenario keys, each with a value.", partial(_as_section, "set"))
    ] = field(default_factory=dict)
    sweep: Annotated[
        dict[str, Any], Key("Scenario keys, each with a list.", partial(_as_section, "sweep"))
    ] = field(default_factory=dict)


_TOP_KEYS = list(checks_of(StudyFile))


@dataclass
class Study:
    """A scenario for each combination of the swept values."""

    path: Path
    repeats: int
    fixed: dict[str, Any]
    sweep: dict[str, list[Any]]
    allow_python: bool
    _loaded: dict[tuple[Any, ...], Scenario] = field(default_factory=dict)

    @property
    def cells(self) -> list[Cell]:
        """Every combination of the swept values."""
        combinations = itertools.product(*self.sweep.values())
        return [dict(zip(self.sweep, values, strict=True)) for values in combinations]

    def scenario_for(self, cell: Cell, repeat: int) -> Scenario:
        """The scenario of one run. Each repeat, counted from 0, adds one to the seed."""
        changes = self.fixed | cell
        base = self.base_of(cell)
        if _SCENARIO not in changes:
            changes.pop(COUNT, None)
        origin = Origin(self.path.parent, self.allow_python)
        for key, value in changes.items():
            leaf = key.rpartition(".")[2]
            if key.startswith(f"{COUNT}."):
                changes[key] = origin.anchor({leaf: value})[leaf]
        changes["seed"] = changes.get("seed", base.seed) + repeat
        return changed(base, changes)

    def base_of(self, cell: Cell) -> Scenario:
        """The scenario that a cell's changes are made to."""
        changes = self.fixed | cell
        name, customers_file = changes.get(_SCENARIO), changes.get(_CUSTOMERS_FILE)
        count = None if name else changes.get(COUNT, 10)
        if (key := (name, customers_file, count)) not in self._loaded:
            self._loaded[key] = example_2(count) if count else self._load(name, customers_file)
        return self._loaded[key]

    def _load(self, name: Any, customers_file: str | None) -> Scenario:
        document = TomlDocument(self.beside(name))
        if customers_file:
            document.content[_CUSTOMERS_FILE] = str(self.beside(customers_file).absolute())
        return read_scenario(document, self.allow_python)

    def beside(self, name: str) -> Path:
        """A path as the study's file means it."""
        return self.path.parent / name.replace("\\", "/")


def load_study(path: Path, allow_python: bool) -> Study:
    """Read a study's file.

    Faults of single keys and values are raised here. Those of a combination fail its cell.
    """
    document, problems = TomlDocument(path), Problems()
    content, place = document.content, document.place
    if content.get("format", STUDY_FORMAT) != STUDY_FORMAT:
        raise InputError(
            f"{place('format')}: this version reads only format = {STUDY_FORMAT}. "
            "Correct the number, or upgrade commonwatt."
        )
    if "utility" in content:
        raise InputError(
            f"{path}: this is a scenario. Run it with `commonwatt run`, or name it in a study "
            f'file: scenario = "{path.name}".'
        )
    for key in content.keys() - set(_TOP_KEYS):
        remedy = f"{suggest(key, _TOP_KEYS)} A scenario's keys go under [set] or [sweep]."
        problems.add(f"{place(key)}: unknown key {quoted(key)}. {remedy}")
    study = Study(path, 1, {}, {}, allow_python)
    try:
        file = StudyFile(**{key: content[key] for key in _TOP_KEYS if key in content})
    except InputError as error:
        problems.add(*(f"{place(each.partition(':')[0])}: {each}" for each in error.problems))
    else:
        study.repeats = file.repeats
        study.fixed = {_SCENARIO: file.scenario} if file.scenario else {}
    for section in ("set", "sweep"):
        table = content[section] if isinstance(content.get(section), dict) else {}
        for key, value in _flattened(table):
            with problems.at(place(section, *key.split("."))):
                if section == "set":
                    study.fixed[key] = _checked(key, value)
                else:
                    study.sweep[key] = _checked_list(key, value)
    problems.raise_any()
    for key in study.fixed.keys() & study.sweep.keys():
        _log.warning("%s: %s is swept, so it is not set.", place("sweep", *key.split(".")), key)
    for key in {_SCENARIO, _CUSTOMERS_FILE} & (study.fixed.keys() | study.sweep.keys()):
        for name in study.sweep.get(key) or [study.fixed[key]]:
            if not study.beside(name).exists():
                section = "sweep" if key in study.sweep else "set"
                at = place(section, key) if key in content.get(section, ()) else place(key)
                problems.add(f"{at}: {key}: there is no file {study.beside(name)}. Check the path.")
    problems.raise_any()
    _check_whole(study)
    return study


def _check_whole(study: Study) -> None:
    runs = study.repeats * math.prod(map(len, study.sweep.values()))
    if runs > MAX_RUNS:
        raise InputError(
            f"{study.path}: this makes {runs:,} runs, and the limit is {MAX_RUNS:,}. "
            "Sweep fewer values, or split the study."
        )
    given = study.fixed.keys() | study.sweep.keys()
    if not given:
        raise InputError(
            f"{study.path}: nothing is swept or set. Add a [sweep] line and, under it, one such as "
            "customers = [5, 10, 20]."
        )
    if "seed" in study.sweep and study.repeats > 1:
        raise InputError(
            f"{study.path}: repeats add to the seed, so cells with different seeds would share "
            "runs. Sweep the seed or use repeats, not both."
        )
    if _CUSTOMERS_FILE in given and _SCENARIO not in given:
        raise InputError(f"{study.path}: customers_file needs a scenario, for its cost. Name one.")
    if _SCENARIO in given:  # a fault in a file should show now, not an hour from now
        for cell in study.cells:
            study.base_of(cell)


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _checked(key: str, value: object) -> Any:
    if key == "repeats":
        raise InputError("repeats belongs at the top of the file, above every [section].")
    return as_text(value) if key in (_SCENARIO, _CUSTOMERS_FILE) else checked(key, value)


def _checked_list(key: str, values: object) -> list[Any]:
    if not isinstance(values, list) or not values:
        if values == []:
            raise InputError(f"{key}: the list is empty. Add values, or leave the key out.")
        _checked(key, values)  # an unknown key is the greater fault
        raise InputError(f"{key}: list its values in brackets, or move it under [set].")
    if len(values) > MAX_RUNS:
        raise InputError(f"{key}: there are more than {MAX_RUNS:,} values, the limit. Use fewer.")
    sound = [_checked(key, value) for value in values]
    if len(set(map(repr, sound))) < len(sound):
        raise InputError(f"{key}: a value stands twice. List each once, and use repeats.")
    return sound
