import pytest

from commonwatt import InputError
from commonwatt_lab import Customer, Scenario


@pytest.mark.parametrize(
    ("valuation", "limits"),
    [
        ("q/(1+q)", {}),
        ("1 + q - sqrt(1+q^2)", {}),
        ("q - q*log(q)", {}),
        ("-q^-2.7", {}),
        ("log(1+q/1e6)*1e6", {}),
        ("1 - exp(-1000*q)", {}),
        ("0.1*q + 0.2*q - 0.3*q", {}),
        ("-abs(q - 2)", {}),
        ("q*exp(-q)", {}),  # convex only past its peak
        ("sqrt(q*(10-q))", {}),  # undefined only past its peak
        ("10*q - q^2 + 0.001*q^3", {"max": 100}),
        ("tanh(q - 2)", {"min": 2}),
        ("sqrt(q - 1)", {"min": 1}),
        ("max(q, 2*q - 3)", {"max": 3}),
    ],
)
def test_valuation_is_concave_where_it_matters(valuation, limits):
    assert Customer("a", valuation, **limits).valuation == valuation


@pytest.mark.parametrize(
    ("valuation", "message"),
    [
        ("q^2", "not concave"),
        ("q^1.001", "not concave"),
        ("exp(q)", "not concave"),
        ("exp(-q)", "not concave"),
        ("(q-1)^2", "not concave"),
        ("tanh(q - 2)", "not concave"),
        ("q + 1e-9*q^2", "not concave"),
        ("10*q - q^2 + 0.001*q^3", "not concave.*set a max"),
        ("10*log(1+q) + 0.001*max(0, q - 3)", "slope rises near q = 3"),
        ("log(1+q) + tanh(1e4*(q - 5.03))", "not concave"),
        ("sqrt(q - 1)", "cannot be computed at q = 0.*set a min"),
    ],
)
def test_valuation_that_is_not_concave_is_refused(valuation, message):
    with pytest.raises(InputError, match=message):
        Customer("a", valuation)


@pytest.mark.parametrize(
    "cost",
    ["g*sqrt(g)", "g*log(1+g)", "exp(g) - 1", "0.1*(g+3)^2 - 0.9", "sqrt(1+g^2) - 1", "0.3*g"],
)
def test_convex_cost_is_accepted(cost):
    assert Scenario(cost=cost, customers=[Customer("a", "log(1+q)")]).cost == cost


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        ("sqrt(g)", "not convex"),
        ("log(1+g)", "not convex"),
        ("min(g^2, 4*g)", "not convex.*near g = 4"),
        ("g^2 - g", "negative"),
        ("g^2 + g + 5", r"fixed cost C\(0\) = 5"),
        ("-log(1 - g/10)", "cannot be computed at g = 10"),
        ("q^2", "only variable here is g"),
        ("2*g", "'a' would demand more than 1e.12.*max"),
    ],
)
def test_unsound_cost_is_refused(cost, message):
    with pytest.raises(InputError, match=message):
        Scenario(cost=cost, customers=[Customer("a", "3*q")])


def test_cost_is_checked_only_on_totals_that_can_be_reached():
    cost = "g + g^2 - 0.01*g^3"  # convex up to g = 33.3
    Scenario(cost=cost, customers=[Customer(name, "9*q", max=16) for name in "ab"])
    with pytest.raises(InputError, match="not convex"):
        Scenario(cost=cost, customers=[Customer(name, "9*q", max=18) for name in "ab"])


@pytest.mark.parametrize(
    "limits", [{"min": -1}, {"min": 2, "max": 1}, {"max": float("nan")}, {"min": float("inf")}]
)
def test_impossible_limits_are_refused(limits):
    with pytest.raises(InputError, match="min is"):
        Customer("a", "q", **limits)
