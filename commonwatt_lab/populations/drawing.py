"""Makes a population's customers, as arrays."""

import re
from collections import OrderedDict
from collections.abc import Sequence
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from commonwatt.errors import InputError, located, quoted
from commonwatt.expressions.operations import Floats
from commonwatt.expressions.template import template
from commonwatt.limits import LARGEST_DEMAND, MAX_ID_LENGTH, MAX_POPULATION
from commonwatt_lab.days.clock import Clock
from commonwatt_lab.days.loads import loads_for
from commonwatt_lab.populations.columns import Columns
from commonwatt_lab.populations.distributions import as_distribution
from commonwatt_lab.populations.population import Population, is_parameter_name
from commonwatt_lab.populations.soundness import check_crowd
from commonwatt_lab.scenarios.values import check_length
from customer_agent.customer import check_id
from customer_agent.fleet.crowd import Crowd, Numbered

_WORD = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
_KEPT = 4
_drawn: OrderedDict[str, Crowd] = OrderedDict()


def crowd_of(population: Population, scenario_seed: int, clock: Clock) -> Crowd:
    """The last few are kept, since every change to a scenario makes its populations again."""
    seed = scenario_seed if population.seed is None else population.seed
    file = Path(population.file) if population.file else None
    version = (file.stat().st_mtime_ns, file.stat().st_size) if file and file.is_file() else None
    if (key := repr((population, seed, clock, version, Path.cwd()))) not in _drawn:
        _drawn[key] = _draw(population, seed, file, clock)
        if len(_drawn) > _KEPT:
            _drawn.popitem(last=False)
    return _drawn[key]


def _draw(population: Population, seed: int, file: Path | None, clock: Clock) -> Crowd:
    limits = {"min": population.min, "max": population.max}
    ids: Sequence[str] = Numbered(population.name, range(1, (population.count or 0) + 1))
    tables: dict[str, Floats] = {}  # a row for each customer or one for all; columns likewise
    if file:
        with located("file"):
            ids, tables = _read(population, file, clock.periods)
    if (size := len(ids) * clock.periods) > MAX_POPULATION:
        raise InputError(
            f"customers times periods are over {MAX_POPULATION:,}, the limit. Use fewer."
        )

    def spread_out(given: Any) -> float | Floats:
        check_length(given, clock.periods)
        return (
            given
            if isinstance(given, float)
            else np.broadcast_to(given, (len(ids), clock.periods)).ravel()
        )

    parameters = {name: spread_out(each) for name, each in tables.items() if name not in limits}
    for name, given in population.parameters.items():
        if isinstance(given, str):
            given = as_distribution(given).draw(len(ids), seed, population.name, name)[:, None]
        with located(f"parameters: {name}"):
            parameters[name] = spread_out(given)
    ends = []
    for (key, given), default in zip(limits.items(), (0.0, LARGEST_DEMAND), strict=True):
        with located(key):
            if key in tables and given is not None:
                raise InputError(f"{file} has a column {key} too. Leave one out.")
            if isinstance(given, str):
                ends.append(
                    template(given, "", tuple(parameters)).value(parameters).over(np.zeros(size))
                )
            else:
                ends.append(
                    np.zeros(size)
                    + spread_out(tables.get(key, default if given is None else given))
                )
    with located("valuation"):
        template(population.valuation, "q", tuple(parameters))
    loads = loads_for(ids, population.loads, clock, seed, population.name)
    least, most = ends[0] + 0.0, np.minimum(ends[1], LARGEST_DEMAND) + 0.0
    crowd = Crowd(ids, population.valuation, parameters, least, most, loads)
    check_crowd(crowd)
    return crowd


def _read(
    population: Population, file: Path, periods: int
) -> tuple[Sequence[str], dict[str, Floats]]:
    formulas = (
        each
        for each in (population.valuation, population.min, population.max)
        if isinstance(each, str)
    )
    words = {word for each in formulas for word in _WORD.findall(each) if is_parameter_name(word)}
    wanted = [*sorted(words - population.parameters.keys()), "min", "max"]
    columns = Columns(file, population.encoding, [*wanted, *(f"{name}_1" for name in wanted)])
    tables = {}
    for name in wanted:
        if (at := columns.find(name)) is not None:
            tables[name] = columns.numbers(at)[:, None]
        elif numbered := list(
            takewhile(lambda at: at is not None, (columns.find(f"{name}_{n}") for n in count(1)))
        ):
            if len(numbered) != periods:
                raise InputError(
                    f"{file} has {name}_1 to {name}_{len(numbered)}, but periods = {periods}. "
                    "Give it a column for each period."
                )
            tables[name] = np.column_stack(
                [columns.numbers(at) for at in numbered if at is not None]
            )
    return _ids_in(columns, population.name), tables


def _ids_in(columns: Columns, name: str) -> Sequence[str]:
    if (at := columns.find("id")) is None:
        return Numbered(name, range(1, len(columns.lines) + 1))
    ids, seen = columns.texts(at), set()
    for line, each in zip(columns.lines, ids, strict=True):
        if each in seen or not 0 < len(each) <= MAX_ID_LENGTH:
            with located(f"{columns.path}, line {line}"):
                check_id(each)
                raise InputError(f"duplicate id {quoted(each)}. Give each customer its own id.")
        seen.add(each)
    return ids
