"""An injected agent has all that a scenario's customer has."""

import json
import subprocess
import sys

import pytest
from support import ByHand, LiveMarket, commonwatt, read_table, wait_for, write_scenario

# The marginal cost is 4 in both periods, at totals of 2 and 1. The car's 1 goes into the first.
DAY = """periods = 2
[utility]
cost = ["g^2", "2*g^2"]
[[customers]]
id = "home"
valuation = "6*q - q^2"
"""
CAR = 'id = "car"\n[[loads]]\nenergy = {}\npower = 1\nfrom = "00:00"\nuntil = "00:00"\n'


@pytest.mark.slow
def test_agent_brings_its_own_link(start, tmp_path):
    scenario = write_scenario(tmp_path, {"a": "9*q - q^2"})
    market = LiveMarket(start, scenario, "--no-dashboard", "--trace", "--retry-ms", 200)
    link = "--set", "network.delay_ms=30", "--set", "network.loss=0.1"
    start("agent", "--id", "b", "--valuation", "7*q - q^2", *link)
    last = market.settled("a", "b")
    assert last["q"] == pytest.approx({"a": 5 / 3, "b": 2 / 3})
    assert last["since_change_ms"] > 60 * last["rounds"]
    rounds, trace = (read_table(market.folder.results / n) for n in ("rounds.csv", "trace.csv"))
    assert trace[trace.id == "b"].transit_ms.min() >= 60
    assert (rounds.slowest.mode()[0], rounds.retransmissions.any()) == ("b", True)


@pytest.mark.slow
def test_car_joins_a_market_that_had_no_loads(start, tmp_path):
    (tmp_path / "day.toml").write_text(DAY)
    (file := tmp_path / "car.toml").write_text(CAR.format(1), encoding="utf-16")
    market = LiveMarket(start, tmp_path / "day.toml", "--no-dashboard")
    assert market.settled("home")["dynamics"] == "probe"
    car = start("agent", "--file", file)
    last = market.settled("home", "car")
    assert [*last["q"]["home"], *last["q"]["car"]] == pytest.approx([1, 1, 1, 0], abs=1e-3)
    assert last["dynamics"] == "accelerated"

    file.write_text(CAR.format(2))
    assert sum(market.settled("home", "car", after=last["number"])["q"]["car"]) == pytest.approx(2)
    file.write_text(CAR.format(24.5))
    wait_for(lambda: "keeping the earlier" in car.err and "cannot take 24.5" in car.err)
    car.terminate()
    market.settled("home", after=last["number"])
    assert commonwatt("agent", "--file", file).returncode == 1
    wait_for(lambda: "loads do not fit their 2 periods of 720 minutes" in market.server.out)
    assert "24.5" not in market.server.out

    start("agent", "--id", "shop", "--valuation", '["8*q - q^2", "0*q"]')
    assert market.settled("home", "shop")["q"]["shop"] == pytest.approx([5 / 3, 0])
    refused = commonwatt("agent", "--set", "valuation=['q', 'q', 'q']")
    assert (refused.returncode, "2 periods, and this customer 3" in refused.stderr) == (1, True)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ('valuation = "q"\nmxa = 1', [], "own.toml, line 2: mxa: unknown key. Did you mean 'max'?"),
        ('id = "x"\nvaluation = "q^2"', [], "own.toml, line 2: valuation: 'q^2' is not concave"),
        ('[[customers]]\nvaluation = "q"\nnetwork.loss = 2', [], "line 3: network: loss: 2 is out"),
        ('[[customers]]\nvaluation = "q"\n[[customers]]', [], "an agent is one customer"),
        ('valuation = "own.py:f"', [], "add --allow-python"),
        ("max = 1", [], "own.toml: it has no valuation"),
        ('valuation = "q"', ["--valuation", "q^2"], "error: valuation: 'q^2' is not concave"),
        ('valuation = "q"', ["--set", "delay_ms=5"], "Did you mean 'network.delay_ms'?"),
    ],
)
def test_faulty_file_is_pointed_at(tmp_path, text, flags, message):
    (tmp_path / "own.toml").write_text(text)
    done = commonwatt("agent", "--file", tmp_path / "own.toml", *flags)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr


def test_agent_needs_no_pydantic():
    script = (
        "import sys, commonwatt_lab.cli, commonwatt_lab.runtime.live.agent; print(*sys.modules)"
    )
    assert (
        "pydantic" not in subprocess.check_output([sys.executable, "-c", script], text=True).split()
    )


def test_sample_has_the_newest_member(start, tmp_path):
    homes = {f"home-{n}": f"{9 + n / 100}*q - q^2" for n in range(12)}
    market = LiveMarket(start, write_scenario(tmp_path, homes, hosts=1), "--no-dashboard")
    market.settled(*homes)
    late = ByHand(market)
    late.send("hello", {"id": "zed", "connection": "c"})
    late.answer_until("bill", lambda _: 0.25)
    last = market.settled(*homes, "zed")
    sample = json.loads(market.folder.sample.read_text())
    final = {name: demands[-1] for name, demands in sample["demands"]}
    assert (len(final), final["zed"], sample["round"][-1]) == (8, 0.25, last["rounds"])
    assert final.items() <= last["q"].items()
    late.close()
