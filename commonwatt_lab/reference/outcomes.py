"""An outcome from its demands and bills, for one period or several."""

import math
from collections.abc import Sequence

import numpy as np

from commonwatt.economics.billing import Accounts, exact_sum
from commonwatt.economics.cost import Cost
from commonwatt.economics.incentives import IncentiveRule
from commonwatt.errors import InputError, quoted
from commonwatt.expressions.operations import Floats
from commonwatt.limits import LARGEST_DEMAND
from commonwatt.rows import rows_of
from commonwatt_lab.results import CustomerResult, Outcome


def outcome_of(ids: Sequence[str], demands: Floats, values: Floats, accounts: Accounts) -> Outcome:
    payments, incentives = np.array(accounts.payments), np.array(accounts.incentives)
    with np.errstate(invalid="ignore"):
        bills = {"payment": payments, "incentive": incentives, "surplus": values - payments}
    return Outcome(
        g=accounts.g,
        price=accounts.price,
        surplus=exact_sum(values.tolist()) - accounts.cost,
        utility_balance=accounts.utility_balance,
        customers=rows_of(CustomerResult, id=ids, q=demands, **bills),
        cost=accounts.cost,
        standing_charge=accounts.standing_charge,
    )


def check_optimum(optimum: Outcome, largest: Floats, rule: IncentiveRule, cost: Cost) -> Outcome:
    """Raises InputError for the faults that show only in the optimum itself."""
    if largest.max() >= 0.99 * LARGEST_DEMAND:
        greediest = optimum.customers[int(largest.argmax())]
        raise InputError(f"the demand of {quoted(greediest.id)} has no bound. Give it a max.")
    # An incentive prices totals that no run reaches, where the cost was not checked.
    if not math.isfinite(optimum.utility_balance):
        raise InputError(
            f"the {rule.name} incentive needs {quoted(rule.h or cost.text)} at the other "
            "customers' demand, where it cannot be computed or its price falls. Use another "
            "rule, or a cost that is sound from 0 to twice the total demand."
        )
    return optimum
