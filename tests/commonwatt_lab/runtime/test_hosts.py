"""Hosts and feeders give the answer that single agents give, alone and mixed with them."""

import json
import os
import signal
from dataclasses import replace

import numpy as np
import pytest
from link import GENERAL, Link, feeder_of
from msgspec import structs
from support import LiveMarket, commonwatt, read_table, scenario_of, wait_for, write_scenario

from commonwatt import InputError
from commonwatt.economics.rules import Dynamics, Game
from commonwatt.protocol.messages import Items
from commonwatt.protocol.node import Layer, Post
from commonwatt_lab import Customer, Population, Scenario, paper_example, run
from utility_node.events import Concluded, Left
from utility_node.market import Market
from utility_node.settings import Settings

AWKWARD = [
    *("10*log(1+q)", "4*sqrt(q)", "5.5*q", ("8*q - q^2", 0.2, 0.5)),
    *("5.5*q", "0", "7*(1 - exp(-q))"),
]


def mixed(**ways):
    def homes(name, **way):
        return Population(name, "a*log(1+q)", count=12, parameters={"a": "uniform(9, 12)"}, **way)

    populations = [homes("hosted", **ways.get("hosted", {})), homes("fed", **ways.get("fed", {}))]
    single = [Customer("mill", "6*sqrt(q)")]
    return Scenario(cost="0.1*g^2 + g", customers=single, populations=populations, dynamics="probe")


def figures(result):
    return np.array([(each.q, each.payment, each.incentive) for each in result.customers])


def test_hosts_feeders_and_single_agents_mix(broker, tmp_path):
    alone = run(mixed(), simulated=True)
    together = run(
        mixed(hosted={"hosts": 2}, fed={"aggregators": 2}), broker=broker, out=tmp_path, trace=True
    )
    assert together.converged
    assert [each.id for each in together.customers] == [each.id for each in alone.customers]
    np.testing.assert_allclose(figures(together), figures(alone), atol=1e-9)
    pids = json.loads((tmp_path / "processes.json").read_text())["customers"]
    assert (len(pids), len(set(pids.values()))) == (1 + 12 + 2, 1 + 2 + 2)
    assert set(read_table(tmp_path / "trace.csv").id) == set(pids)


def test_host_changes_no_bit_even_across_a_broker_restart():
    events = [{"round": 5, "do": "restart-broker"}]
    hosted = run(replace(paper_example(10), hosts=1, events=events))
    assert hosted.customers == run(paper_example(10), simulated=True).customers


@pytest.mark.slow
@pytest.mark.parametrize("cost", ["g^2 + g", "max(g^2 + g, 4*g^2 - 5*g)"])
@pytest.mark.parametrize("game", Game)
@pytest.mark.parametrize("dynamics", [Dynamics.PROBE, Dynamics.BEST_RESPONSE])
def test_feeders_settle_ties_kinks_and_limits(cost, game, dynamics):
    rows = AWKWARD + [("min(9*q, 5*q + 1)", 0, 9), ([[0, 9], [1, 3]], 0, 9)] * (dynamics == "probe")
    result = run(
        scenario_of(cost, rows, game=game, dynamics=dynamics, aggregators=2), simulated=True
    )
    assert result.converged, result.failure
    assert result.reference.max_error < 1e-8


@pytest.mark.parametrize("game", Game)
@pytest.mark.parametrize("dynamics", [Dynamics.PROBE, Dynamics.BEST_RESPONSE])
def test_feeder_whose_customers_want_nothing(game, dynamics):
    scenario = scenario_of("g^2 + g", ["0.5*q - q^2"] * 3, game=game, dynamics=dynamics)
    assert run(replace(scenario, aggregators=1), simulated=True).g == 0


@pytest.mark.parametrize("incentive", ["surplus", "balanced"])
def test_long_statement_survives_a_rough_network(incentive):
    count, network = 30_000, {"delay_ms": 1, "loss": 0.1, "duplicate": 0.1, "reorder": 0.1}
    homes = Population(
        "home", "a*q - q^2", count=count, parameters={"a": "spread(8, 9)"}, aggregators=1
    )
    scenario = Scenario(
        cost=f"{1 / count}*g^2", populations=[homes], dynamics="probe", network=network
    )
    result = run(replace(scenario, incentive=incentive), simulated=True)
    expected = (np.linspace(8, 9, count) - 4.25) / 2  # a − 2q = 2g/N, whose mean gives g/N = 2.125
    np.testing.assert_allclose([each.q for each in result.customers], expected, rtol=1e-10)
    credits = expected.var(ddof=1) if incentive == "surplus" else 0
    assert result.utility_balance == pytest.approx(-credits, abs=1e-7)


class Falsifying(Layer):
    def __init__(self, inner, change):
        super().__init__(inner)
        self._change = change

    def received(self, delivery, now):
        return [
            Post(structs.replace(each.message, **self._change))
            if isinstance(each, Post) and isinstance(each.message, Items)
            else each
            for each in self._inner.received(delivery, now)
        ]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"q": [0.0, 0.1]}, "not what it reported"),
        ({"ids": ["x"]}, "not what it reported"),
        ({"ids": ["x", "mill"]}, "the id 'mill' is taken"),
        ({"ids": ["x"], "pages": 2}, "silent"),
    ],
)
def test_feeder_whose_statement_is_wrong_is_not_billed(change, cause):
    link = Link(Market(Settings("g^2 + g", dynamics=Dynamics.PROBE), "t"))
    link.join("mill", "7*q")
    link.attach(Falsifying(feeder_of("feeder", ["x", "y"], "9*sqrt(q)"), change))
    link.run(until=lambda: link.heard(Concluded))
    assert cause in link.heard(Left)[0].cause
    assert (link.heard(Concluded)[0].ids, link.heard(Concluded)[0].demands) == (
        ["mill"],
        [pytest.approx(3)],
    )


@pytest.mark.parametrize("dynamics", GENERAL)
def test_feeder_with_an_unbounded_customer_is_expelled(dynamics):
    link = Link(Market(Settings("2*g", dynamics=dynamics), "t"))
    link.attach(feeder_of("feeder", ["x", "y"], "3*q"))
    link.run()
    assert "has no bound" in link.heard(Left)[0].cause


def test_crashed_feeder_takes_its_customers_with_it():
    events = [{"round": 3, "do": "crash", "customer": "fed-feeder-2"}]
    result = run(replace(mixed(fed={"aggregators": 2}), events=events), simulated=True)
    assert (result.converged, result.departed) == (True, [f"fed-{n}" for n in range(7, 13)])


@pytest.mark.parametrize("periods", [1, 2])
@pytest.mark.parametrize(
    "dynamics", ["gradient", "undamped", "replicator", "bnn", "smith", "logit"]
)
def test_behind_a_feeder_each_customer_follows_the_dynamic(dynamics, periods):
    customers = [Customer(f"c{n}", f"{n}*q - 4*q^2", max=3) for n in (9, 10, 12)]
    apart = Scenario(cost="0.2*g^2 + g", customers=customers, dynamics=dynamics, periods=periods)
    alone, fed = (run(each, simulated=True) for each in (apart, replace(apart, aggregators=2)))
    assert fed.converged == alone.converged
    assert fed.rounds == pytest.approx(alone.rounds, abs=1)  # a feeder's sum is rounded
    assert np.array([each.q for each in fed.customers]) == pytest.approx(
        np.array([each.q for each in alone.customers]), rel=1e-9
    )
    if dynamics != "logit":  # n − 8q = 0.4g + 1
        assert np.ravel(fed.g) == pytest.approx(28 / 9.2, rel=1e-5)


def test_feeder_too_large_to_step_each_customer_is_refused():
    with pytest.raises(InputError, match=r"50,000 at most.*Use more feeders"):
        replace(paper_example(600), aggregators=1, dynamics="gradient", periods=96)


@pytest.mark.slow
def test_host_command_joins_a_live_market(start, tmp_path):
    market = LiveMarket(start, "--no-dashboard")
    scenario = write_scenario(tmp_path, dict.fromkeys("abcde", "13*q - q^2"))
    host = start("host", scenario, "--part", "1/2")
    feeder = start("host", scenario, "--part", "2/2", "--aggregate", "--id", "east")
    settlement = market.settled(*"abcde")
    assert list(settlement["q"].values()) == pytest.approx([1] * 5)  # 13 − 2q = 10q + 1
    assert market.status()["members"] == ["a", "b", "east"]
    wait_for(lambda: "settled: 2 bills" in host.out and "demand 3.000000" in feeder.out)
    os.kill(host.pid, signal.SIGKILL)
    assert market.settled(*"cde", after=settlement["number"])["g"] == pytest.approx(4.5)
    assert "is no share" in commonwatt("host", scenario, "--part", "3/2").stderr
