"""A table's rows, gathered by meter and unit."""

from array import array
from collections import defaultdict
from typing import TypeAlias

from commonwatt.errors import InputError
from commonwatt_lab.meters.cells import Numbers
from commonwatt_lab.meters.stamps import Stamps
from commonwatt_lab.meters.table import Table

Groups: TypeAlias = "dict[tuple[str, str], tuple[array[int], array[float]]]"


def group_rows(
    table: Table,
    values: list[int],
    times: list[int],
    meter: int | None,
    unit: int | None,
    numbers: Numbers,
) -> tuple[Stamps, Groups]:
    """Each group has its rows' places among the stamps, or else their lines, and their readings."""
    stamps = Stamps()
    groups: Groups = defaultdict(lambda: (array("q"), array("d")))
    for line, cells in table.rows():
        try:
            name = "" if meter is None else cells[meter]
            if meter is not None and not name:
                raise InputError("the meter's id is empty. Fill it in, or remove the row.")
            places, readings = groups[name, "" if unit is None else cells[unit]]
            places.append(stamps[tuple([cells[column] for column in times])] if times else line)
            readings.extend([numbers[cells[column]] for column in values])
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    return stamps, groups
