"""Customers who share a valuation's formula, and differ in its parameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import overload

import numpy as np

from commonwatt.expressions.expression import template
from commonwatt.series import Floats
from customer_agent.devices.equipment import Equipment
from customer_agent.fleet.fleet import Curves, Fleet
from customer_agent.fleet.schedules import Schedules
from customer_agent.profile import Filled, Profile


@dataclass(frozen=True)
class Numbered(Sequence[str]):
    """Ids such as home-1 to home-1000000, which need not be kept."""

    stem: str
    numbers: range

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[str]:
        return (f"{self.stem}-{number}" for number in self.numbers)

    def __contains__(self, name: object) -> bool:
        stem, _, digits = str(name).rpartition("-")
        plain = digits.isascii() and digits.isdecimal() and digits[0] != "0" and len(digits) < 12
        return stem == self.stem and plain and int(digits) in self.numbers

    @overload
    def __getitem__(self, index: int) -> str: ...

    @overload
    def __getitem__(self, index: slice) -> "Numbered": ...

    def __getitem__(self, index: int | slice) -> "str | Numbered":
        if isinstance(index, slice):
            return Numbered(self.stem, self.numbers[index])
        return f"{self.stem}-{self.numbers[index]}"


@dataclass(frozen=True, eq=False)
class Crowd:
    """A population's customers, as drawn.

    Its arrays have an entry for each customer and period, customer by customer.
    """

    ids: Sequence[str]
    valuation: str
    parameters: Mapping[str, float | Floats]
    least: Floats
    most: Floats
    equipment: Equipment = field(default_factory=lambda: Equipment.none(1))
    baselines: Floats | None = None  # a row for each; `part` leaves them out

    @property
    def periods(self) -> int:
        """The number of periods."""
        return self.equipment.periods

    def part(self, span: slice) -> "Crowd":
        """A run of these customers."""
        entries = slice(span.start * self.periods, span.stop * self.periods)
        parameters = {
            name: each[entries] if isinstance(each, np.ndarray) else each
            for name, each in self.parameters.items()
        }
        return Crowd(
            self.ids[span],
            self.valuation,
            parameters,
            self.least[entries],
            self.most[entries],
            self.equipment.part(span),
        )

    def fleet(self) -> Fleet:
        """Their valuations as arrays."""
        formula = template(self.valuation, "q", tuple(self.parameters))
        value, slope = formula.value(self.parameters), formula.slope(self.parameters)
        return Fleet([(np.arange(len(self.least)), Curves(value, slope, self.least, self.most))])

    def schedules(self) -> Schedules:
        """Their valuations and devices as arrays."""
        return Schedules(self.fleet(), self.equipment)

    def id_of(self, index: int) -> str:
        """The customer that an entry belongs to."""
        return self.ids[index // self.periods]

    def parameters_of(self, index: int) -> dict[str, float]:
        """The parameters' values for one entry."""
        return {
            name: float(each[index]) if isinstance(each, np.ndarray) else each
            for name, each in self.parameters.items()
        }

    def profile(self, index: int) -> Profile:
        """One entry, as a single customer would have it."""
        limits = float(self.least[index]), float(self.most[index])
        return Profile(Filled(self.valuation, self.parameters_of(index)), *limits)
