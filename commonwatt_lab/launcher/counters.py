"""The counts of the rounds and of the emulated links, in a file that outlives any process."""

import mmap
from array import array
from pathlib import Path
from typing import cast

from commonwatt_lab.network.link import Count, Counters

_NAME = "counters"


def make_counters(folder: Path, customers: int) -> None:
    (folder / _NAME).write_bytes(bytes(8 * (1 + len(Count) * customers)))


def rounds_counter(folder: Path) -> Counters:
    return cast(Counters, _shared(folder)[:1])


def counters_of(folder: Path, customer: int) -> Counters:
    return cast(Counters, _shared(folder)[1 + customer * len(Count) :][: len(Count)])


def total_counts(folder: Path) -> list[int]:
    everyone = array("q", (folder / _NAME).read_bytes())[1:]
    return [sum(everyone[place :: len(Count)]) for place in Count]


def _shared(folder: Path) -> memoryview:
    with (folder / _NAME).open("r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), 0)).cast("q")
