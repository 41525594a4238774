"""The vectorised search for demands, against closed forms and against plain bisection."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from commonwatt.expressions.expression import template
from commonwatt.expressions.tape import undo
from customer_agent.fleet.crowd import Crowd
from customer_agent.valuations.valuation import parse_valuation

FAMILIES = [
    *("a*log(1+q)", "a*sqrt(q)", "a*q - q^2", "a*(1 - exp(-q))", "a*tanh(q)", "a*q^0.3"),
    *("a*q/(1+q)", "a*q", "min(a*q, q + 3)", "a*log(1+q) + sqrt(q)", "-a*2^(-q)", "a*log(q)"),
]


@pytest.mark.parametrize("text", FAMILIES[:6])
def test_slope_with_one_q_is_undone(text):
    slope = template(text, "q", ("a",)).slope({"a": np.array([7.0, 9.0])})
    assert undo(slope, slope.over(np.array([0.5, 2.0]))) == pytest.approx([0.5, 2.0], rel=1e-13)


def bisected(valuation, base, tilt):
    low, high = valuation.least, valuation.most
    if not valuation.slope(low) > base + tilt * low:
        return low
    while low < (middle := (low + high) / 2) < high and high > 1e-30:
        low, high = (
            (middle, high) if valuation.slope(middle) > base + tilt * middle else (low, middle)
        )
    return high


@settings(max_examples=150)
@given(
    text=st.sampled_from(FAMILIES),
    weights=st.lists(st.integers(1, 40).map(lambda n: n / 4), min_size=1, max_size=4),
    base=st.sampled_from([1e-9, 0.01, 1.0, 2.5, 7.0, 1e6]),
    tilt=st.sampled_from([0.0, 0.0, 1e-6, 0.3, 1e4]),
    limits=st.sampled_from([(0.0, 1e12), (0.0, 2.0), (0.5, 1e12), (1.0, 1.0)]),
)
def test_demands_are_those_of_plain_bisection(text, weights, base, tilt, limits):
    least, most = (np.full(len(weights), each) for each in limits)
    fleet = Crowd(weights, text, {"a": np.array(weights)}, least, most).fleet()
    alone = [parse_valuation(text.replace("a*", f"{a}*"), *limits) for a in weights]
    expected = [bisected(each, base, tilt) for each in alone]
    assert fleet.demands_at(base, tilt) == pytest.approx(expected, rel=1e-9, abs=1e-12)


def test_large_fleet_keeps_its_order_across_blocks():
    a = np.linspace(3, 9, 100_001)
    fleet = Crowd(a, "a*log(1+q)", {"a": a}, np.zeros_like(a), np.full_like(a, 1e12)).fleet()
    np.testing.assert_allclose(fleet.demands_at(4.0, 0.0), np.maximum(a / 4 - 1, 0), atol=1e-14)
    np.testing.assert_allclose(fleet.among(a > 5).demands_at(4.0, 0.0), a[a > 5] / 4 - 1)
