"""Reads the form that describes a customer, and draws that customer's curve."""

import math
import secrets
from typing import Any

import numpy as np

from commonwatt.economics.choice import best_demand
from commonwatt.economics.costs import cost_of
from commonwatt.errors import InputError, located, quoted
from commonwatt.limits import LARGEST_DEMAND, MAX_EXPRESSION_LENGTH
from commonwatt_lab.scenarios.costs import check_cost
from commonwatt_lab.scenarios.customer import Customer, plain_valuation, profile_of
from commonwatt_lab.scenarios.forms import is_expression
from commonwatt_lab.scenarios.values import as_number, as_text

_POINTS = 120


def read_form(fields: dict[str, Any], cost: str) -> Customer:
    with located("valuation"):
        valuation = as_text(fields.get("valuation", ""))
        # A page must not make this process read files or run Python.
        if len(valuation) > MAX_EXPRESSION_LENGTH or not is_expression(valuation):
            raise InputError(
                f"the form takes only an expression of up to {MAX_EXPRESSION_LENGTH:,} characters, "
                "such as 12*log(1+q). For a table or Python, use `commonwatt agent`."
            )
    name = fields.get("id") or f"guest-{secrets.token_hex(2)}"
    least, most = (_limit(key, fields.get(key)) for key in ("min", "max"))
    customer = Customer(name, valuation, min=least or 0.0, max=most)
    check_cost(cost, [customer])
    return customer


def _limit(key: str, given: object) -> float | None:
    with located(key):
        if not isinstance(given, str):
            return None if given is None else as_number(given)
        try:
            return float(given) if given.strip() else None
        except ValueError:
            remedy = "Write one such as 2.5, with a point, or leave it empty."
            raise InputError(f"{quoted(given)} is not a number. {remedy}") from None


def curve_of(customer: Customer, cost_text: str) -> dict[str, list[float | None]]:
    """Up to its max or, with none, to the most that it could want in this market."""
    valuation, cost = plain_valuation(customer), cost_of(cost_text)
    assert valuation is not None
    least, end = valuation.least, profile_of(customer).most
    if end is None or end >= LARGEST_DEMAND:
        alone = best_demand(
            lambda q: valuation.slope(q) - cost.price(q), least, least, valuation.most
        )
        end = 1.25 * alone or 1.0
    demands = np.linspace(least, end, _POINTS).tolist()
    curves = {"q": float, "value": valuation.value, "marginal": valuation.slope}
    return {
        name: [y if math.isfinite(y := function(q)) else None for q in demands]
        for name, function in curves.items()
    }
