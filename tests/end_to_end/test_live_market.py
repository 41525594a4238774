"""`commonwatt serve`, with agents that come, change and go."""

import json
import shutil
import signal
from http.client import HTTPConnection

import psutil
import pytest
from support import (
    ROOT,
    LiveMarket,
    commonwatt,
    commonwatt_json,
    is_alive,
    wait_for,
    write_scenario,
)

from commonwatt import RunError
from commonwatt.market_folder import fetch
from commonwatt_lab.runtime.live import discovery
from utility_node.membership import enrolment

pytestmark = pytest.mark.slow


def test_market_settles_again_on_every_change(start, broker, tmp_path):
    market = LiveMarket(start, write_scenario(tmp_path, {"mill": "7*q"}), "--broker", broker)
    assert market.settled("mill")["q"] == pytest.approx({"mill": 3})

    valuation = tmp_path / "bakery.txt"
    valuation.write_text("14*log(1+q)")
    bakery = start("agent", "--id", "bakery", "--valuation", valuation)
    joined = market.settled("mill", "bakery")
    assert joined["q"] == pytest.approx({"mill": 2, "bakery": 1})
    bill = "demand 1.000000, price 4.000000, incentive 2.000000, payment 2.000000, surplus 7.704061"
    wait_for(lambda: bill in bakery.out)

    valuation.write_text("q^2")
    wait_for(lambda: "keeping the earlier valuation" in bakery.err)
    valuation.write_text("21*log(1+q)")
    revised = market.settled("mill", "bakery", after=joined["number"])
    assert revised["q"] == pytest.approx({"mill": 1, "bakery": 2})

    status = commonwatt_json("status")
    assert (status["state"], status["members"]) == ("settled", ["bakery", "mill"])
    last = status["last_settlement"]
    assert (last["g"], last["price"], last["utility_balance"]) == pytest.approx((3, 4, -1))
    assert "Total demand        3.000000" in commonwatt("status").stdout

    bakery.terminate()
    assert bakery.wait(60) == 0
    assert market.settled("mill", after=revised["number"])["number"] == 4
    assert len(list(market.folder.settlements.iterdir())) == 4


def test_agents_and_records_outlive_a_restart(start):
    market = LiveMarket(start)
    start("agent", "--id", "patient", "--valuation", "7*q")
    market.settled("patient")
    processes = psutil.Process(market.server.pid).children(recursive=True)
    market.server.send_signal(signal.SIGINT)
    assert market.server.wait(60) == 0
    assert not any(map(is_alive, processes))
    status = commonwatt_json("status")
    assert (status["state"], status["last_settlement"]["g"]) == ("stopped", pytest.approx(3))
    assert "no market is running" in commonwatt("invite").stderr

    again = LiveMarket(start, "--game", "price-taking").settled("patient", after=1)
    assert (again["number"], again["g"]) == (2, pytest.approx(6))


def test_second_market_in_one_folder_is_refused(start):
    LiveMarket(start)
    second = commonwatt("serve")
    assert second.returncode == 1
    assert "already running" in second.stderr


def test_failed_negotiation_is_told_to_all(start, tmp_path):
    market = LiveMarket(start, write_scenario(tmp_path, {"home": "10*q"}, max_rounds=200))
    market.settled("home")
    rival = start("agent", "--id", "rival", "--valuation", "9.99999*q")
    wait_for(lambda: "no settlement: demands were still moving" in rival.err)
    status = commonwatt_json("status")
    assert (status["state"], status["last_settlement"]["number"]) == ("impasse", 1)


def test_unbounded_customer_is_expelled_and_the_others_are_not_told(start, tmp_path):
    market = LiveMarket(start, write_scenario(tmp_path, {"home": "4*log(1+q)"}, cost="2*g"))
    bystander = start("agent", "--id", "bystander", "--valuation", "q")
    before = market.settled("home", "bystander")
    greedy = start("agent", "--id", "greedy", "--valuation", "3*q")
    assert greedy.wait(60) == 1
    assert "has no bound at this cost, and needs a max" in greedy.err
    assert market.settled("home", "bystander", after=before["number"])["g"] == pytest.approx(1)
    assert "'greedy' left: it was expelled" in market.server.out
    assert "greedy" not in bystander.err


@pytest.mark.skipif(not shutil.which("node"), reason="Node is not installed")
@pytest.mark.parametrize(
    ("game", "dynamics", "demands"),
    [
        ("incentive", "best-response", {"mill": 2, "node": 1}),
        ("price-taking", "gradient", {"mill": 5, "node": 1}),
        # Mill: 7 = g + 1 + q. Node: 14/(1 + q) = g + 1 + q. So 3q² + 11q − 20 = 0.
        ("strategic", "probe", {"mill": 7 / 3, "node": 4 / 3}),
    ],
)
def test_agent_in_another_language(start, tmp_path, broker, game, dynamics, demands):
    scenario = write_scenario(tmp_path, {"mill": "7*q"}, game=game, dynamics=dynamics)
    market = LiveMarket(start, scenario, "--broker", broker)
    market.settled("mill")
    url = commonwatt("invite").stdout.strip()
    node = start(ROOT / "examples/agent.mjs", url, "node", 14, command=["node"])
    assert market.settled("mill", "node")["q"] == pytest.approx(demands)
    assert json.loads(wait_for(lambda: node.out))["q"] == pytest.approx(demands["node"])
    node.kill()
    market.settled("mill")


def test_agent_finds_the_usual_market_by_itself(start, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("COMMONWATT_DIR")
    server = start("serve")
    wait_for(lambda: "join with" in server.out and commonwatt("status").returncode == 0)
    agent = start("agent", "--made-up", cwd=tmp_path)
    wait_for(lambda: "settled: demand 1.5" in agent.out or "settled: demand 1.6" in agent.out)


def test_agent_explains_that_there_is_no_market(tmp_path):
    with pytest.raises(RunError, match=r"no market is running in .*commonwatt serve"):
        discovery.find_market(tmp_path, wait_s=0)


def test_desk_wants_the_join_token(start):
    join = fetch(LiveMarket(start).folder.join)
    statuses = []
    for token in ["wrong", "", join["token"]]:
        desk = HTTPConnection(join["desk"])
        desk.request("POST", "/", headers={"Authorization": f"Bearer {token}"})
        statuses.append(desk.getresponse().status)
        desk.close()
    assert statuses == [403, 403, 200]


def test_logins_are_never_reused_and_differ_between_markets(tmp_path, monkeypatch):
    monkeypatch.setattr(enrolment, "POOL_SIZE", 2)
    first = enrolment.Logins(tmp_path / "a")
    first.restock()
    issued = dict([first.issue(), first.issue()])
    with pytest.raises(RunError, match="Restart the market"):
        first.issue()
    restarted = enrolment.Logins(tmp_path / "a")
    stock = restarted.restock()
    issued.update([restarted.issue()])
    assert len(set(issued.values())) == 3
    assert issued.items() <= stock.items()
    assert not set(stock.values()) & set(enrolment.Logins(tmp_path / "b").restock().values())
    assert {path.stat().st_mode & 0o077 for path in (tmp_path / "a").iterdir()} == {0}


def test_results_of_format_1_open_whole(market_folder):
    """The stored files must never be edited: they stand for what users have saved."""
    shutil.copytree(ROOT / "tests/stored/market-1", market_folder)
    stored = json.loads((market_folder / "results/settlements/000001.json").read_text())
    del stored["format"]
    assert stored.items() <= commonwatt_json("status")["last_settlement"].items()
