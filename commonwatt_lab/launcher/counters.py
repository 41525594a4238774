"""The emulated links' counters, in a shared file: a process that is killed leaves them whole."""

import mmap
from array import array
from pathlib import Path
from typing import cast

from commonwatt_lab.network.link import Count, Counters

_NAME = "link-counters"


def make_counters(folder: Path, customers: int) -> None:
    (folder / _NAME).write_bytes(bytes(8 * len(Count) * max(customers, 1)))


def counters_of(folder: Path, customer: int) -> Counters:
    with (folder / _NAME).open("r+b") as file:
        everyone = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")
    return cast(Counters, everyone[customer * len(Count) : (customer + 1) * len(Count)])


def total_counts(folder: Path) -> list[int]:
    everyone = array("q", (folder / _NAME).read_bytes())
    return [sum(everyone[place :: len(Count)]) for place in Count]
