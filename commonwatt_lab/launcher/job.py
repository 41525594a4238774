"""The files through which the launcher, the warden and the nodes hand each other their work."""

import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from commonwatt.market_folder import MarketFolder
from commonwatt.transport.address import BrokerAddress
from utility_node.settings import Settings

JOB, OUTCOME = "job", "outcome"


@dataclass(frozen=True)
class Job:
    """What the warden is told. It has no valuation, so the processes it forks inherit none."""

    settings: Settings
    market: str
    customers: int
    broker: list[str] | BrokerAddress | None  # kinds to try, one that runs, or customers only
    start_method: str
    live: MarketFolder | None = None
    rounds: Path | None = None  # a run's folder, where the utility logs its rounds
    records: MarketFolder | None = None  # where a run's utility keeps its status


# Pickle is safe here: the folder is private to one run, and gone when that ends.
def put(folder: Path, name: str, content: object) -> None:
    (folder / name).write_bytes(pickle.dumps(content))


def take(folder: Path, name: str) -> Any:
    content = pickle.loads((folder / name).read_bytes())
    (folder / name).unlink()
    return content


def customer_file(index: int) -> str:
    return f"customer-{index}"
