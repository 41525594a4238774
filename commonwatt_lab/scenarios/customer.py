"""One customer of a scenario. It checks itself when it is made."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, field, replace

from commonwatt.errors import located
from commonwatt_lab.scenarios.forms import (
    as_valuation,
    named_file,
    read_plugin_name,
    read_valuation,
)
from commonwatt_lab.scenarios.network import as_own_network
from commonwatt_lab.scenarios.problems import Problems
from commonwatt_lab.scenarios.values import as_number, as_text
from customer_agent.customer import check_id
from customer_agent.profile import Profile
from customer_agent.valuations.valuation import Valuation, check_limits

CUSTOMER_CHECKS: dict[str, Callable[[object], object]] = {
    "id": as_text,
    "valuation": as_valuation,
    "min": as_number,
    "max": as_number,
    "rule": as_text,
    "network": as_own_network,
}
CUSTOMER_KEYS = tuple(CUSTOMER_CHECKS)


@dataclass(frozen=True)
class Customer:
    """One customer, and the limits of its load.

    `valuation` is a concave expression in q, (quantity, willingness to pay) points, the path of a
    file with either, or "file.py:name". `rule` is the "file.py:name" of its own update rule.
    `network` holds conditions for its link alone, such as {"delay_ms": 200}.
    """

    id: str
    valuation: str | Sequence[Sequence[float]]
    _: KW_ONLY
    min: float = 0.0
    max: float | None = None
    rule: str | None = None
    network: Mapping[str, float] | None = field(default=None, hash=False)
    _profile: Profile = field(init=False, repr=False, compare=False)
    _plain: Valuation | None = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        problems = Problems()
        for name, check in CUSTOMER_CHECKS.items():
            if name not in ("max", "rule", "network") or getattr(self, name) is not None:
                with problems.at(name):
                    object.__setattr__(self, name, check(getattr(self, name)))
        problems.raise_any()
        check_id(self.id)
        check_limits(self.min, self.max)
        with located("rule"):
            rule = None if self.rule is None else read_plugin_name(self.rule)
        with located("valuation"):
            given = as_valuation(self.valuation)
            profile = Profile(read_valuation(given), self.min, self.max, rule)
            file = named_file(given) if isinstance(given, str) else None
            with located(str(file)) if file else nullcontext():
                object.__setattr__(self, "_plain", profile.plain_valuation())
        reach = self._plain.most if self._plain else None
        object.__setattr__(self, "_profile", replace(profile, reach=reach))


def profile_of(customer: Customer) -> Profile:
    return customer._profile


def plain_valuation(customer: Customer) -> Valuation | None:
    """None if the valuation is Python."""
    return customer._plain


def uses_python(customer: Customer) -> bool:
    return bool(customer.rule) or customer._plain is None
