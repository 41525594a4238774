"""The board's questions. With 10q and 9q at g² + g, the optimum is (4.5, 0), the Nash equilibrium
(10/3, 7/3) with surpluses (100/9, 49/9), and price-takers take (9, 0) and gain nothing."""

import re

import pytest
from support import commonwatt, scenario_of, write_scenario

from commonwatt.economics.cost import Cost
from commonwatt_lab import solve
from commonwatt_lab.reference.checks import deviation_gains
from customer_agent.fleet.fleet import Fleet
from customer_agent.valuations.valuation import parse_valuation

C, PAIR = "g^2 + g", ["10*q", "9*q"]


def test_against_strategic_customers():
    comparison = solve(scenario_of(C, PAIR)).comparison
    assert comparison.over_consumption == pytest.approx(17 / 3 - 4.5)
    assert comparison.extra_cost == pytest.approx(17 / 3 * 20 / 3 - 4.5 * 5.5)
    assert comparison.lost_surplus == pytest.approx(20.25 - 149 / 9)
    surplus, deficit = comparison.incentives["surplus"], comparison.incentives["deficit"]
    assert [each.surplus for each in deficit.changes] == pytest.approx([20.25 - 100 / 9, -49 / 9])
    assert (deficit.gainers, deficit.losers, deficit.utility_balance) == (1, 1, 0)
    assert (surplus.gainers, surplus.losers) == (2, 0)
    assert surplus.utility_balance == pytest.approx(-20.25)
    assert surplus.customers_gain == pytest.approx(comparison.lost_surplus + 20.25)
    assert "at least 3" in comparison.unavailable["balanced"]


@pytest.mark.parametrize("how", ["argument", "game"])
def test_against_price_takers(how):
    if how == "game":
        comparison = solve(scenario_of(C, PAIR, game="price-taking")).comparison
    else:
        comparison = solve(scenario_of(C, PAIR), today="price-taking").comparison
    assert (comparison.over_consumption, comparison.lost_surplus) == pytest.approx((4.5, 20.25))


def test_check_passes_at_the_optimum_only_with_the_incentive():
    check = solve(scenario_of(C, PAIR)).comparison.check
    assert check.nobody_gains_by_deviating
    assert check.largest_gain == pytest.approx(0, abs=1e-12)
    assert check.largest_gain_without_incentive == pytest.approx(1.75**2)  # (3.5 − q)·q


def test_check_finds_the_gain_away_from_the_optimum():
    population = Fleet.of([parse_valuation(each) for each in PAIR])
    gains = deviation_gains(population, Cost(C), [3.0, 0.0], with_incentive=True)
    assert gains == pytest.approx([1.5**2, 1.0])


def test_who_would_rather_consume_nothing():
    held = solve(scenario_of(C, ["10*q", ("2*q", 1, None), "9*q"])).comparison.incentives
    assert (held["deficit"].held_by_minimum, held["deficit"].worse_than_nothing) == (["1"], [])
    harsh = solve(scenario_of(C, PAIR, incentive="custom", h="0")).comparison.incentives
    assert (harsh["custom"].worse_than_nothing, harsh["surplus"].worse_than_nothing) == (["1"], [])


def test_summary(tmp_path):
    shown = commonwatt("solve", write_scenario(tmp_path, {"a": "10*q", "b": "9*q"})).stdout
    for line in [
        r"Over-consumption +1\.166667 +25\.9%",
        r"Utility's balance +-20\.250000 +0",
        r"b +14\.805556 +-5\.444444",
        "No customer gains by changing its own demand",
        r"nobody is worse off than by consuming\s+nothing",
    ]:
        assert re.search(line, shown), line
