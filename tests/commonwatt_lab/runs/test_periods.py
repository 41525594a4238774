"""Several periods and the loads that couple them, against closed forms and CVXPY."""

from dataclasses import replace

import convex
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LiveMarket, commonwatt, commonwatt_json, read_table

from commonwatt import InputError
from commonwatt.economics.rules import Game
from commonwatt_lab import Customer, Scenario, load_scenario, run, solve

PERIODS = 8  # of three hours
CAR = {"name": "car", "energy": 6, "power": 1, "from": "18:00", "until": "06:00"}
VALLEY = """
periods = 4
utility.cost = "g^2 + g"
[[customers]]
id = "=town"
valuation = "0*q"
min = [1, 5, 2, 6]
max = [1, 5, 2, 6]
[[customers]]
id = "driver"
valuation = "0*q"
max = 0
loads = [{name = "car", energy = 5, power = 0.5, from = "12:00", until = "06:00"}]
"""


@pytest.mark.parametrize("simulated", [True, False])
@pytest.mark.parametrize("policy", ["deadline", "quorum", "async"])
def test_periods_without_loads_need_not_wait_for_everyone(policy, simulated):
    slopes = np.array([[9, 12], [10, 14], [11, 13], [12, 15]])
    customers = [Customer(str(row), [f"{s}*q - 2*q^2" for s in row]) for row in slopes]
    customers[0] = replace(customers[0], network={"delay_ms": 12})
    rounds = {"policy": policy, "quorum": 0.7, "deadline_ms": 10, "network": {"delay_ms": 1}}
    result = run(
        Scenario(cost="g^2 + g", customers=customers, periods=2, **rounds), simulated=simulated
    )
    g = (slopes - 1).sum(axis=0) / 12  # slope − 4q = 2g + 1
    assert np.array([each.q for each in result.customers]) == pytest.approx(
        (slopes - 1 - 2 * g) / 4, rel=1e-5
    )
    assert (result.converged, result.dynamics) == (True, "best-response")


@pytest.fixture
def valley(tmp_path):
    (tmp_path / "valley.toml").write_text(VALLEY)
    return tmp_path / "valley.toml"


def seeded_day(seed, count=4):
    """The customers, and the same as arrays."""
    draw = np.random.default_rng(seed)
    worth, bend, most = draw.uniform([[[2]], [[0.1]], [[1]]], 9, (3, count, PERIODS)).round(2)
    customers, cars = [], []
    for at in range(count):
        loads = []
        for _ in range(draw.integers(1 if at == 0 else 0, 3)):
            start, length = int(draw.integers(PERIODS)), int(draw.integers(1, PERIODS))
            power = float(draw.uniform(0.1, 0.5))
            room = np.roll(3 * power * (np.arange(PERIODS) < length), start)
            cars.append((at, energy := float(draw.uniform(0.1, 0.9) * room.sum()), room))
            window = {"from": 3 * start, "until": 3 * (start + length) % 24}
            loads.append({"energy": energy, "power": power, **window})
        valuations = [f"{a}*q - {b}*q^2" for a, b in zip(worth[at], bend[at], strict=True)]
        customers.append(Customer(str(at), valuations, max=most[at].tolist(), loads=loads))
    return customers, (worth, bend, most, cars)


@pytest.mark.parametrize("dynamics", ["probe", "best-response", "gradient", "accelerated"])
@pytest.mark.parametrize("aggregators", [0, 1])
def test_periods_that_nothing_couples_have_their_closed_forms(dynamics, aggregators):
    worth, beta = np.array([9, 17, 0.5]), np.array([1, 2, 1])
    customers = [Customer(name, [f"{a}*q - q^2" for a in worth]) for name in "abc"]
    costs = [f"{each}*g^2 + g" for each in beta]
    scenario = Scenario(cost=costs, periods=3, customers=customers, dynamics=dynamics)
    result = run(replace(scenario, aggregators=aggregators), simulated=True)
    q = ((worth - 1) / (2 + 6 * beta)).clip(0)  # a − 2q = 2βg + 1
    assert result.converged, result.failure
    assert result.price == pytest.approx(3 * beta * q + 1)
    for each in result.customers:  # equals get no credit
        assert each.q == pytest.approx(q, abs=1e-8)
        assert each.payment == pytest.approx(q @ (3 * beta * q + 1))


def test_bills_are_the_sums_of_the_periods_bills():
    worths = {"a": [9, 12], "b": [14, 8]}

    def optimum(pick, periods):
        customers = [Customer(n, pick([f"{a}*sqrt(q)" for a in w])) for n, w in worths.items()]
        return solve(Scenario(cost="g^2", periods=periods, customers=customers)).incentive.customers

    for both, *apart in zip(
        optimum(list, 2), optimum(lambda v: v[0], 1), optimum(lambda v: v[1], 1), strict=True
    ):
        assert both.incentive == pytest.approx(sum(each.incentive for each in apart))
        assert both.payment == pytest.approx(sum(each.payment for each in apart))


@pytest.mark.slow
def test_car_fills_the_valley_across_midnight(valley, broker, tmp_path):
    result = commonwatt_json("run", valley, "--broker", broker, "--out", tmp_path / "run")
    assert result["customers"][1]["q"] == pytest.approx([3, 0, 2, 0], abs=1e-6)
    assert result["g"] == pytest.approx([4, 5, 4, 6])
    assert result["day"]["games"]["incentive"]["peak"] == pytest.approx(1)
    bills = read_table(tmp_path / "run/bills.csv")
    assert bills.id.tolist() == ["'=town", "driver"]
    assert (bills.payment + bills.incentive).tolist() == pytest.approx([87, 25])
    assert commonwatt_json("run", tmp_path / "run", "--simulated")["g"] == result["g"]


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(Game), st.integers(0, 2))
def test_coupled_equilibria_are_cvxpys(seed, game, aggregators):
    customers, arrays = seeded_day(seed)
    beta = np.random.default_rng(seed).uniform(0.1, 1, PERIODS).round(2)
    costs = [f"{each}*g^2 + g" for each in beta]
    scenario = Scenario(cost=costs, periods=PERIODS, customers=customers, aggregators=aggregators)
    result = run(replace(scenario, game=game), simulated=True)
    best, totals = convex.equilibrium(*arrays, convex.quadratic(beta, 1, game))
    assert result.converged, result.failure
    assert result.g == pytest.approx(totals, abs=2e-3)
    assert game != "incentive" or result.surplus == pytest.approx(best, rel=1e-6)


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_optimum_with_flats_jumps_and_a_capacity_is_cvxpys(tmp_path_factory, seed):
    units = [(0.1, 0.4, 0, 0.5, 0.2), (0, 0.3, 2, 1, 0), (0, 0.9, 0, 3, 0.1)]
    table = tmp_path_factory.mktemp("units") / "units.csv"
    rows = ["pmin_kw,pmax_kw,c2,c1,c0", *(",".join(map(str, each)) for each in units)]
    table.write_text("\n".join(rows))
    customers, arrays = seeded_day(seed, 3)
    result = run(Scenario(generators=table, periods=PERIODS, customers=customers), simulated=True)
    best, _ = convex.equilibrium(*arrays, convex.dispatched(units, 3))
    assert result.converged, result.failure
    assert result.surplus == pytest.approx(best, rel=1e-6)


def test_rough_network_and_restarts_change_no_bit():
    scenario = Scenario(cost="g^2 + g", periods=PERIODS, customers=seeded_day(1)[0])
    network = {"delay_ms": 5, "loss": 0.1, "duplicate": 0.1, "reorder": 0.1}
    events = [{"round": 9, "do": "restart-broker"}, {"round": 14, "do": "restart-utility"}]
    rough = run(replace(scenario, network=network, events=events), simulated=True)
    assert rough.customers == run(scenario, simulated=True).customers


def test_those_who_remain_settle_after_a_crash():
    customers, (worth, bend, most, cars) = seeded_day(2)
    events = [{"round": 9, "do": "crash", "customer": "3"}]
    result = run(Scenario(cost="g^2 + g", periods=PERIODS, customers=customers, events=events))
    remaining = worth[:3], bend[:3], most[:3], [car for car in cars if car[0] < 3]
    assert (result.converged, result.departed) == (True, ["3"])
    assert result.surplus == pytest.approx(
        convex.equilibrium(*remaining, convex.quadratic(1, 1))[0]
    )


def test_a_week_has_its_car_every_night():
    driver = Customer("driver", "0*q", max=0, loads=[CAR])
    result = run(Scenario(cost="g^2", periods=672, customers=[driver], incentive="deficit"))
    night = [6 / 48] * 24 + [0] * 48 + [6 / 48] * 24
    assert result.g == pytest.approx(night * 7, abs=1e-6)


def test_bills_replace_only_bills(valley, tmp_path):
    assert commonwatt("solve", valley, "--bills", valley).returncode == 2
    assert valley.read_text() == VALLEY
    (tmp_path / "bills.csv").write_text("id,energy,payment,incentive\n")
    commonwatt("solve", valley, "--bills", tmp_path / "bills.csv")
    assert read_table(tmp_path / "bills.csv").energy.tolist() == pytest.approx([14, 5])


def test_live_market_bills_a_day(start, valley, tmp_path):
    market = LiveMarket(start, valley, "--no-dashboard")
    assert market.settled("=town", "driver")["g"] == pytest.approx([4, 5, 4, 6])
    assert commonwatt("status", "--bills", tmp_path / "bills.csv").returncode == 0
    bills = read_table(tmp_path / "bills.csv").set_index("id")
    assert bills.energy.to_dict() == pytest.approx({"'=town": 14, "driver": 5})
    start("agent", "--id", "shop", "--valuation", "20*q", "--max", 1)
    assert market.settled("=town", "driver", "shop")["q"]["shop"] == pytest.approx([1] * 4)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("energy = 5", "energy = 9.5", "'car' of 'driver' cannot take 9.5 in 18 hours"),
        ('"12:00"', '"25:00"', "no time of day"),
        ("power = 0.5, ", "", "power is missing"),
        ("periods = 4", "periods = 5", "4 entries, but periods = 5"),
        ("periods = 4", "periods = 4\nperiod_minutes = 540", "middle of a day"),
        ("periods = 4", "periods = 1489", "1488"),
        ("periods = 4", 'periods = 4\ndynamics = "probe"', "cannot place loads.*accelerated"),
        ("periods = 4", 'periods = 4\npolicy = "quorum"', "policy"),
    ],
)
def test_bad_days_are_refused(valley, old, new, cause):
    valley.write_text(VALLEY.replace(old, new))
    with pytest.raises(InputError, match=f"valley.toml.*{cause}"):
        load_scenario(valley)
