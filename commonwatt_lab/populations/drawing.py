"""Makes a population's customers, as arrays."""

import re
from collections import OrderedDict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from commonwatt.errors import InputError, located, quoted
from commonwatt.expressions.operations import Floats
from commonwatt.expressions.template import template
from commonwatt.limits import LARGEST_DEMAND, MAX_ID_LENGTH
from commonwatt_lab.populations.columns import Columns
from commonwatt_lab.populations.distributions import as_distribution
from commonwatt_lab.populations.population import Population, is_parameter_name
from commonwatt_lab.populations.soundness import check_crowd
from customer_agent.customer import check_id
from customer_agent.fleet.crowd import Crowd, Numbered

_WORD = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
_KEPT = 4
_drawn: OrderedDict[str, Crowd] = OrderedDict()


def crowd_of(population: Population, scenario_seed: int) -> Crowd:
    """The last few are kept, since every change to a scenario makes its populations again."""
    seed = scenario_seed if population.seed is None else population.seed
    file = Path(population.file) if population.file else None
    version = (file.stat().st_mtime_ns, file.stat().st_size) if file and file.is_file() else None
    if (key := repr((population, seed, version, Path.cwd()))) not in _drawn:
        _drawn[key] = _draw(population, seed, file)
        if len(_drawn) > _KEPT:
            _drawn.popitem(last=False)
    return _drawn[key]


def _draw(population: Population, seed: int, file: Path | None) -> Crowd:
    limits = {"min": population.min, "max": population.max}
    formulas = [each for each in (population.valuation, *limits.values()) if isinstance(each, str)]
    words = {word for each in formulas for word in _WORD.findall(each) if is_parameter_name(word)}
    parameters: dict[str, float | Floats] = {}
    filed_limits: dict[str, Floats] = {}
    ids: Sequence[str] = Numbered(population.name, range(1, (population.count or 0) + 1))
    if file:
        with located("file"):
            wanted = sorted(words - population.parameters.keys())
            columns = Columns(file, population.encoding, [*wanted, *limits])
            ids = _ids_in(columns, population.name)
            for names, found in ((wanted, parameters), (limits, filed_limits)):
                places = ((name, columns.find(name)) for name in names)
                found.update({name: columns.numbers(at) for name, at in places if at is not None})
    for name, given in population.parameters.items():
        parameters[name] = given
        if isinstance(given, str):
            parameters[name] = as_distribution(given).draw(len(ids), seed, population.name, name)
    for key, default in (("min", 0.0), ("max", LARGEST_DEMAND)):
        with located(key):
            if key in filed_limits and limits[key] is not None:
                raise InputError(f"{file} has a column {key} too. Leave one out.")
            if key not in filed_limits:
                filed_limits[key] = _limit(limits[key], default, parameters, len(ids))
    with located("valuation"):
        template(population.valuation, "q", tuple(parameters))
    most = np.minimum(filed_limits["max"], LARGEST_DEMAND)
    crowd = Crowd(ids, population.valuation, parameters, filed_limits["min"] + 0.0, most + 0.0)
    check_crowd(crowd)
    return crowd


def _limit(
    given: float | str | None, default: float, parameters: dict[str, float | Floats], count: int
) -> Floats:
    if isinstance(given, str):
        return template(given, "", tuple(parameters)).value(parameters).over(np.zeros(count))
    return np.full(count, default if given is None else given)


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
