"""The files through which the launcher, the warden and the nodes hand each other their work."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from commonwatt.market_folder import MarketFolder
from commonwatt.transport.address import BrokerAddress
from commonwatt_lab.scenarios.events import Happening
from utility_node.settings import Settings

JOB, OUTCOME, REJECTED = "job", "outcome", "rejected"


@dataclass(frozen=True)
class Job:
    """What the warden is told. It has no valuation, so the processes it forks inherit none."""

    settings: Settings
    market: str
    ids: Sequence[str]
    broker: list[str] | BrokerAddress | None  # kinds to try, one that runs, or customers only
    start_method: str
    live: MarketFolder | None = None
    happenings: Sequence[Happening] = ()
    out: Path | None = None  # a run's folder
    records: MarketFolder | None = None  # where a run's utility keeps its status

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
