"""Reads a table of baselines, for a live market whose members are not a scenario's customers."""

from pathlib import Path

import numpy as np

from commonwatt.economics.baselines import Baselines
from commonwatt.errors import InputError
from commonwatt.limits import LARGEST_DEMAND
from commonwatt_lab.scenarios.population import by_period_in, ids_in
from commonwatt_lab.tabular.tables import Columns


def read_baselines(path: Path, periods: int) -> Baselines:
    """It has the columns id, bill and baseline, or baseline_1, baseline_2 and so on."""
    columns = Columns(path, None, ["bill", "baseline", "baseline_1"], "members")
    demands, bills = by_period_in(columns, "baseline", periods), columns.find("bill")
    if demands is None or bills is None or columns.find("id") is None:
        raise InputError(
            f"{path}, line {columns.header_line}: a column is missing. Start with id,bill,baseline "
            "or, for several periods, with id,bill,baseline_1,baseline_2 and so on."
        )
    table = np.column_stack([columns.numbers(bills), demands])
    for row in np.flatnonzero(~((table >= 0) & (table <= LARGEST_DEMAND)).all(axis=1))[:1]:
        raise InputError(
            f"{path}, line {columns.lines[row]}: a number is out of range. Use 0 to "
            f"{LARGEST_DEMAND:g}."
        )
    demands = np.broadcast_to(demands, (len(demands), periods))
    return Baselines.of(ids_in(columns, ""), demands, table[:, 0])
