"""All that a customer's round logic knows of the customer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from customer_agent.valuations.valuation import Valuation


@dataclass(frozen=True)
class Preferences:
    valuation: Valuation
    rule: Callable[[dict[str, Any]], float] | None = None
    max: float | None = None  # as declared, whatever the valuation's peak
