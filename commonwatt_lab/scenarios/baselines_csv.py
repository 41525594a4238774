"""Reads a table of baselines, for a live market whose members are not a scenario's customers."""

from pathlib import Path

import numpy as np

from commonwatt.economics.baselines import Baselines
from commonwatt.errors import InputError
from commonwatt.limits import LARGEST_DEMAND
from commonwatt_lab.scenarios.population import by_period_in, ids_in
from commonwatt_lab.tabular.tables import Columns


def read_baselines(path: Path, periods: int, signed: bool = False) -> Baselines:
    """It has the columns id, bill and baseline, or baseline_1, baseline_2 and so on.

    Only in a `signed` market may any of them be negative.
    """
    columns = Columns(path, None, ["bill", "baseline", "baseline_1"], "members")
    demands, bills = by_period_in(columns, "baseline", periods), columns.find("bill")
    wanted = "baseline" if periods == 1 else f"baseline_1 to baseline_{periods}"
    place = f"{path}, line {columns.header_line}"
    if columns.find("baseline_0") is not None:
        raise InputError(f"{place}: periods count from 1. Name the columns {wanted}.")
    if demands is not None and demands.shape[1] < periods:
        raise InputError(
            f"{place}: one baseline cannot serve {periods} periods. Replace it by {wanted}."
        )
    if demands is None or bills is None or columns.find("id") is None:
        missing = wanted if demands is None else "bill" if bills is None else "id"
        raise InputError(f"{place}: a column is missing. Add {missing}.")
    table = np.column_stack([columns.numbers(bills), demands])
    low = -LARGEST_DEMAND if signed else 0
    for row, at in np.argwhere(~((table >= low) & (table <= LARGEST_DEMAND)))[:1]:
        raise InputError(
            f"{path}, line {columns.lines[row]}: {'a baseline' if at else 'the bill'} is out of "
            f"range. Use {low:g} to {LARGEST_DEMAND:g}"
            + ", or give the market an export_price" * (not signed)
            + "."
        )
    return Baselines.of(ids_in(columns, ""), demands, table[:, 0])
