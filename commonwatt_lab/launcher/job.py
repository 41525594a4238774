"""The files through which the launcher, the warden and the nodes hand each other their work."""

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from commonwatt.market_folder import MarketFolder
from commonwatt.transport.address import BrokerAddress
from commonwatt_lab.scenarios.events import Happening, latecomers
from utility_node.settings import Settings

JOB, OUTCOME, REJECTED = "job", "outcome", "rejected"
OWN_USE = "own-use-"


@dataclass(frozen=True)
class Job:
    """What the warden is told. It has no valuation, so the processes it forks inherit none."""

    settings: Settings
    market: str
    members: Mapping[str, Sequence[str]]  # by the name of the process that carries them
    broker: list[str] | BrokerAddress | None  # kinds to try, one that runs, or customers only
    start_method: str
    live: MarketFolder | None = None
    happenings: Sequence[Happening] = ()
    out: Path | None = None  # a run's folder
    records: MarketFolder | None = None  # where a run's utility keeps its status

    @cached_property
    def ids(self) -> list[str]:
        """The processes' names."""
        return list(self.members)

    @property
    def invited(self) -> list[str]:
        absent = latecomers(self.happenings)
        return [each for name, ids in self.members.items() if name not in absent for each in ids]

    @property
    def logs(self) -> Path | None:
        return self.out or (self.records.results if self.records else None)


# Pickle is safe here: the folder is private to one run, and gone when that ends.
def put(folder: Path, name: str, content: object) -> None:
    partial = folder / f"{name}.partial"  # whoever writes may be killed
    partial.write_bytes(pickle.dumps(content))
    partial.replace(folder / name)


def take(folder: Path, name: str, keep: bool = False) -> Any:
    content = pickle.loads((folder / name).read_bytes())
    if not keep:
        (folder / name).unlink()
    return content


def customer_file(index: int) -> str:
    return f"customer-{index}"
