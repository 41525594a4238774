"""What a negotiation and the solver need of any device that couples periods."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from commonwatt.series import Floats, Indices


@dataclass(frozen=True, eq=False)
class Devices(ABC):
    """Many devices of one kind. Each field is an array with a row for each device. So is a set of
    schedules, with a column for each period. A device's feasible schedules must be convex."""

    owners: Indices  # the position of each one's customer

    @property
    @abstractmethod
    def movable(self) -> Floats:
        """1 in the periods in which a device has a choice, and otherwise 0."""

    @property
    @abstractmethod
    def most(self) -> Floats:
        """The most that a device can take in each period."""

    @abstractmethod
    def opening(self) -> Floats:
        """Feasible schedules to start from."""

    @abstractmethod
    def cheapest(self, charges: Floats) -> Floats:
        """The feasible schedules that cost least at these charges."""

    @abstractmethod
    def unmanaged(self, rates: Floats) -> "Devices":
        """These devices, each held to the schedule that it follows under fixed rates."""

    @abstractmethod
    def nearest(self, wishes: Floats, give: Floats) -> Floats:
        """The feasible schedules that minimise the sum of (schedule − wish)² / give."""

    @property
    @abstractmethod
    def periods(self) -> int:
        """The length of a schedule."""

    def joined(self, others: Sequence[Self], sizes: Sequence[int]) -> Self:
        """These and other sets of the same kind. Each set is that of the next so many customers."""
        sets = [self, *others]
        rows = {f.name: np.concatenate([getattr(s, f.name) for s in sets]) for f in fields(self)}
        rows["owners"] += np.repeat(np.cumsum([0, *sizes])[: len(sets)], list(map(len, sets)))
        return replace(self, **rows)

    def __len__(self) -> int:
        return len(self.owners)

    def part(self, span: slice) -> Self:
        """The devices of a run of customers."""
        kept = (self.owners >= span.start) & (self.owners < span.stop)
        return self._only(kept, self.owners[kept] - span.start)

    def among(self, present: np.typing.NDArray[np.bool_]) -> Self:
        """The devices of the customers who are present."""
        kept, places = present[self.owners], np.cumsum(present) - 1
        return self._only(kept, places[self.owners[kept]])

    def by_owner(self, amounts: Floats, customers: int) -> Floats:
        """Sums the rows of each customer's devices."""
        sums = np.zeros((customers, self.periods))
        np.add.at(sums, self.owners, amounts)
        return sums

    def _only(self, kept: np.typing.NDArray[np.bool_], owners: Indices) -> Self:
        rows = {each.name: getattr(self, each.name)[kept] for each in fields(self)}
        return replace(self, **rows | {"owners": owners})
