"""Warns of bills that a cooperative could hardly send, and names a rule that does better."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from commonwatt.economics.baselines import Baselines
from commonwatt.economics.billing import Accounts, IncentiveRule, draw_up_periods
from commonwatt.economics.cost import Cost
from commonwatt.economics.rules import Game, Incentive
from commonwatt.errors import InputError
from commonwatt.formatting import counted
from commonwatt.series import Floats

MOST_IMBALANCE = 0.02  # of the cost
_CANDIDATES = Incentive.BASELINE, Incentive.REBATE, Incentive.BALANCED, Incentive.DEFICIT


class Verdict(NamedTuple):
    """How one rule leaves the utility, and how many bills it makes negative."""

    balance: float
    negative_bills: int

    @classmethod
    def of(cls, accounts: Accounts) -> "Verdict":
        """From a settlement's accounts."""
        return cls(accounts.utility_balance, accounts.negative_bills)


def bill_warnings(
    own: Verdict, cost: float, others: Callable[[], Mapping[str, Verdict]]
) -> list[str]:
    """`others` gives the verdicts under other rules, at the same demands. It is called only if
    there is something to warn of."""
    is_off = abs(own.balance) > max(MOST_IMBALANCE * cost, 1e-12)
    if not (is_off or own.negative_bills):
        return []
    rules, warnings = others(), []

    def faults(name: str) -> tuple[bool, int, float, bool]:
        off = round(abs(rules[name].balance) / (cost or 1.0), 3)
        return off > MOST_IMBALANCE, rules[name].negative_bills, off, name not in _CANDIDATES[:2]

    def remedy(better: list[str]) -> str:
        if not better:
            return "No other rule that it can use does better."
        name = min(better, key=faults)
        negative = counted(rules[name].negative_bills, "negative bill")
        return (
            f"The rule {name} does better there, with a balance of "
            f"{_share(rules[name].balance, cost)} and {negative}."
        )

    if is_off:
        side = "short by" if own.balance < 0 else "left with"
        better = [
            name for name, each in rules.items() if abs(each.balance) < 0.99 * abs(own.balance)
        ]
        warnings.append(
            f"the utility is {side} {abs(own.balance):,.6g}, on a cost of {cost:,.6g} "
            f"({_share(own.balance, cost)}). {remedy(better)}"
        )
    if count := own.negative_bills:
        better = [name for name, each in rules.items() if each.negative_bills < count]
        whose = "1 bill is" if count == 1 else f"{count:,} bills are"
        warnings.append(f"{whose} negative, so the utility pays the customer. {remedy(better)}")
    return warnings


def _share(balance: float, cost: float) -> str:
    if cost <= 0:
        return f"{balance:+,.6g}"
    return f"{balance / cost:+.1%}" if abs(balance) >= 0.0005 * cost else "0.0%"


def other_verdicts(
    costs: Sequence[Cost], demands: Floats, baselines: Baselines | None
) -> dict[str, Verdict]:
    """The verdicts under those rules that could do better, and that a utility can work out."""
    verdicts = {}
    for name in _CANDIDATES[baselines is None :]:
        rule = IncentiveRule(name, baselines=baselines if name is Incentive.BASELINE else None)
        with suppress(InputError):
            rule.check_market(costs, len(demands))
            accounts = draw_up_periods(costs, Game.INCENTIVE, rule, demands)
            if math.isfinite(accounts.utility_balance):
                verdicts[name.value] = Verdict.of(accounts)
    return verdicts
