"""Customers over several periods: their valuations, and their loads."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from commonwatt.series import Floats
from customer_agent.devices.devices import Devices
from customer_agent.fleet.fleet import Fleet


class Plan(NamedTuple):
    """An answer for all periods. Rows are customers or loads, and columns are periods."""

    own: Floats  # the use that each valuation is about
    loads: Floats


def mixed(plans: Sequence[Plan], weights: Sequence[float]) -> Plan:
    """A weighted sum of the latest plans. The last weight is for the last plan."""
    pairs = list(zip(reversed(weights), reversed(plans), strict=False))
    own, loads = (sum(weight * plan[part] for weight, plan in pairs) for part in (0, 1))
    return Plan(np.asarray(own), np.asarray(loads))


@dataclass(frozen=True, eq=False)
class Schedules:
    """Customers' valuations in every period, and their devices."""

    fleet: Fleet  # with an entry for each customer and period, customer by customer
    loads: Devices

    @property
    def periods(self) -> int:
        """The number of periods."""
        return self.loads.periods

    @property
    def count(self) -> int:
        """The number of customers."""
        return self.fleet.size // self.periods

    def in_period(self, period: int) -> Fleet:
        """The customers' valuations in one period."""
        if self.periods == 1:
            return self.fleet
        return self.fleet.among(np.arange(self.fleet.size) % self.periods == period)

    def among(self, present: np.typing.NDArray[np.bool_]) -> "Schedules":
        """Only the customers who are present."""
        return Schedules(self.fleet.among(present.repeat(self.periods)), self.loads.among(present))

    def opening(self) -> Plan:
        """The plan to start from: minimum loads, and each device's first schedule."""
        return Plan(self.fleet.least.reshape(-1, self.periods), self.loads.opening())

    def demands(self, plan: Plan) -> Floats:
        """Each customer's demand in each period, with its devices."""
        return plan.own + self.loads.by_owner(plan.loads, self.count) if self.loads else plan.own

    def values(self, own: Floats) -> Floats:
        """What each customer's own use is worth to it, over all periods."""
        sums: Floats = self.fleet.values(own.ravel()).reshape(own.shape).sum(axis=1)
        return sums

    def best_own(self, base: Floats, tilt: Floats) -> Floats:
        """The best own use at the charge base + tilt × own use. Each is by period, or by customer
        too."""
        shape = self.count, self.periods
        flat = (np.broadcast_to(each, shape).ravel() for each in (base, tilt))
        return self.fleet.demands_at(*flat).reshape(shape)

    def step(self, centre: Plan, base: Floats, tilt: Floats, stiffness: float) -> Plan:
        """The best plan at the charge base + tilt × demand, less a penalty for leaving the centre.

        Where a customer has several things to move in one period, each is held that much more
        firmly. So they can be solved apart, and their sum still moves no further than one would.
        """
        charge = base + tilt * self.demands(centre)
        firmness = (stiffness + tilt) * self._movers
        own = self.best_own(charge - firmness * centre.own, firmness)
        if not self.loads:
            return Plan(own, centre.loads)
        give = 1 / firmness[self.loads.owners]
        return Plan(own, self.loads.nearest(centre.loads - give * charge[self.loads.owners], give))

    @cached_property
    def _movers(self) -> Floats:
        free = (self.fleet.least < self.fleet.most).reshape(-1, self.periods)
        loads = self.loads.by_owner(self.loads.movable, self.count)
        return np.maximum(free + loads, 1.0)
