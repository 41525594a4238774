"""Generators from the files of MATPOWER and PyPSA.

Each reader gives the units' lines, and rows of their pmin, pmax, c2, c1 and c0, in MW.
"""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from commonwatt.errors import InputError, located
from commonwatt.series import Floats
from commonwatt_lab.tabular.tables import Columns

_log = logging.getLogger("commonwatt")
_PYPSA_DEFAULTS = {
    "p_nom": 0.0,
    "p_nom_opt": 0.0,
    "p_min_pu": 0.0,
    "p_max_pu": 1.0,
    "marginal_cost": 0.0,
    "marginal_cost_quadratic": 0.0,
    "stand_by_cost": 0.0,
    "sign": 1.0,
}


def is_matpower(text: str) -> bool:
    """Whether a text is a case file."""
    return bool(re.search(r"\bmpc\.(gen|bus)\s*=", text))


def is_pypsa(text: str) -> bool:
    """Whether a table has PyPSA's headings, and not ours."""
    return bool(re.search(r"(?i)\bp_nom", text[:5000])) and "pmax" not in text[:5000].lower()


def read_matpower(text: str, path: Path) -> tuple[list[int], Floats]:
    """The units in service. One with a piecewise linear cost becomes a unit for each piece."""
    text = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", text))
    if changed := re.search(r"\bmpc\.gen(cost)?\s*\([^=\n]*\)\s*=", text):
        raise InputError(
            f"{path}, line {text.count(chr(10), 0, changed.start()) + 1}: this code changes the "
            "generators, and is not run. Write the case out with MATPOWER's savecase."
        )
    units, costs = (list(_matrix(text, name, path)) for name in ("gen", "gencost"))
    if len(costs) not in (len(units), 2 * len(units)):  # a second half is for reactive power
        raise InputError(f"{path}: mpc.gencost has not one row for each of mpc.gen. Correct it.")
    lines, rows = list[int](), list[list[float]]()
    for (line, unit), (cost_line, cost) in zip(units, costs, strict=False):
        if len(unit) < 10:
            raise InputError(f"{path}, line {line}: a generator has 10 columns. Complete it.")
        if unit[7] > 0:
            with located(f"{path}, line {cost_line}"):
                pieces = _pieces(unit[9], unit[8], cost)
            lines, rows = lines + [line] * len(pieces), rows + pieces
    return lines, np.array(rows).reshape(-1, 5).T


def _matrix(text: str, name: str, path: Path) -> Iterator[tuple[int, list[float]]]:
    if not (found := re.search(rf"\bmpc\.{name}\s*=\s*\[([^\]]*)\]", text)):
        raise InputError(f"{path}: mpc.{name} is missing. Use a case for optimal power flow.")
    first = text.count("\n", 0, found.start(1)) + 1
    for line, content in enumerate(found[1].split("\n"), first):
        for row in filter(str.strip, content.split(";")):
            try:
                yield line, [float(each) for each in re.findall(r"[^\s,]+", row)]
            except ValueError:
                raise InputError(
                    f"{path}, line {line}: write mpc.{name} as plain numbers."
                ) from None


def _pieces(least: float, most: float, cost: list[float]) -> list[list[float]]:
    model, count = (cost[0], cost[3]) if len(cost) > 4 else (0, 0)
    needed = count * (2 if model == 1 else 1)
    if model not in (1, 2) or not 1 + (model == 1) <= count <= needed <= len(cost) - 4:
        raise InputError("this is no cost of model 1 or 2, with all its numbers. Correct it.")
    numbers = cost[4 : 4 + int(needed)]
    if model == 2:
        if any(numbers[:-3]):
            raise InputError("the cost has a power above 2. Use a quadratic one.")
        return [[least, most, *[0.0, 0.0, *numbers][-3:]]]
    x, y = np.array(numbers[: len(numbers) // 2 * 2]).reshape(-1, 2).T
    with np.errstate(all="ignore"):
        slopes = np.diff(y) / np.diff(x)
    if not np.all(np.diff(x) > 0) or np.any(np.diff(slopes) < -1e-6 * abs(slopes).max()):
        raise InputError("the cost's points do not rise ever more steeply. Make it convex.")
    widths = np.diff(np.clip([least, *x[1:-1], most], least, most))
    at_least = np.max(y[:-1] + slopes * (least - x[:-1]))
    return [[least, min(least, most), 0, 0, at_least]] + [
        [0, width, 0, slope, 0] for width, slope in zip(widths, slopes, strict=True) if width
    ]


def read_pypsa(path: Path, encoding: str | None) -> tuple[list[int], Floats]:
    """The active units, at their optimised size if they have one."""
    columns = Columns(path, encoding, _PYPSA_DEFAULTS, "units")

    def says(name: str, word: str) -> Floats:
        cells = (
            [""] * len(columns.lines) if (at := columns.find(name)) is None else columns.texts(at)
        )
        return np.array([cell.lower() == word for cell in cells], dtype=float)

    if columns.find("marginal_cost") is None:
        raise InputError(f"{path}: marginal_cost is missing. Add that column.")
    read = {
        name: np.full(len(columns.lines), usual)
        if (at := columns.find(name)) is None
        else columns.numbers(at, usual)
        for name, usual in _PYPSA_DEFAULTS.items()
    }
    for row in np.flatnonzero(read["sign"] != 1)[:1]:
        raise InputError(f"{path}, line {columns.lines[row]}: sign is not 1. Remove that unit.")
    _log.warning("%s: PyPSA's time series, such as the wind's p_max_pu, are not read.", path)
    is_optimised = says("p_nom_extendable", "true") * read["p_nom_opt"] > 0
    active = 1 - says("active", "false")
    size = np.where(is_optimised, read["p_nom_opt"], read["p_nom"]) * active
    fixed = read["stand_by_cost"] * says("committable", "true") * active
    costs = read["marginal_cost_quadratic"], read["marginal_cost"], fixed
    return columns.lines, np.array([size * read["p_min_pu"], size * read["p_max_pu"], *costs])
