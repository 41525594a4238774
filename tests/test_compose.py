"""The whole stack in a real Docker engine."""

import json
import os
import re
import secrets
import shutil
import subprocess

import pytest
from support import ROOT, request, wait_for, write_scenario

from commonwatt_lab import Customer, Scenario, load_scenario, solve
from commonwatt_lab.brokers.local import free_port


def has_engine():
    probe = ["docker", "compose", "ls"]
    return shutil.which("docker") and subprocess.run(probe, capture_output=True).returncode == 0


pytestmark = [pytest.mark.compose, pytest.mark.timeout(600)]
ASK_THE_LAB = """
import http.client, sys
for path in sys.argv[1:]:
    lab = http.client.HTTPConnection("lab:8050")
    lab.request("GET", path, headers={"Host": "localhost", "X-Forwarded-For": "127.0.0.1"})
    print(lab.getresponse().status)
"""


def docker(*arguments, check=True):
    done = subprocess.run(
        ["docker", *map(str, arguments)], capture_output=True, text=True, cwd=ROOT
    )
    assert done.returncode == 0 or not check, done.stderr
    return done.stdout + done.stderr * (arguments[0] == "logs")


def status():
    command = ["compose", "exec", "-T", "utility", "commonwatt", "status", "--json"]
    return json.loads(docker(*command, check=False) or "{}")


def settled(count):
    def settlement():
        now = status()
        return now.get("state") == "settled" and len(now["members"]) == count and now

    return wait_for(settlement, 240)["last_settlement"]


def containers(service=None):
    labels = [
        f"project={os.environ['COMPOSE_PROJECT_NAME']}",
        *[f"service={service}"] * bool(service),
    ]
    return docker(
        "ps", "-q", *(f"--filter=label=com.docker.compose.{each}" for each in labels)
    ).split()


def logged_valuations():
    logs = "".join(docker("logs", container) for container in containers("agent"))
    return dict(re.findall(r"customer '(.*)' with valuation '(.*)'", logs))


def assert_matches_reference(settlement, customers):
    members = [customers[each["id"]] for each in settlement["customers"]]
    optimum = solve(Scenario(cost=settlement["cost"], customers=members)).incentive
    for key in ("g", "price", "utility_balance"):
        assert settlement[key] == pytest.approx(getattr(optimum, key), abs=1e-6)
    for billed, expected in zip(settlement["customers"], optimum.customers, strict=True):
        assert billed == pytest.approx({key: getattr(expected, key) for key in billed}, abs=1e-6)


def readable_in(container, text):
    """Whether any of the container's own files, settings or processes shows the text."""
    places = "/market /scenario /tmp /proc/[0-9]*/cmdline /proc/[0-9]*/environ"
    package = "$(python -c 'import sysconfig; print(sysconfig.get_path(\"purelib\"))')/c[ou][ms]*"
    script = f"cat > /tmp/.sought; grep -rlsF -f /tmp/.sought --exclude=.sought {places} {package}"
    command = ["docker", "exec", "-i", container, "sh", "-c", script + "; rm /tmp/.sought"]
    return bool(subprocess.run(command, input=text, capture_output=True, text=True).stdout)


@pytest.fixture(autouse=True)
def project(monkeypatch):
    if not has_engine():
        pytest.skip("no Docker engine with Compose v2 is running")
    monkeypatch.setenv("COMPOSE_PROJECT_NAME", f"commonwatt-test-{secrets.token_hex(4)}")
    monkeypatch.setenv("COMMONWATT_PORT", str(free_port()))
    monkeypatch.setenv("SCENARIO", "")
    yield
    print(docker("compose", "logs", "--tail=20"))
    docker("compose", "down", "--volumes", "--remove-orphans")
    docker("image", "rm", "--no-prune", f"{os.environ['COMPOSE_PROJECT_NAME']}-node", check=False)


def test_inject_scale_and_stop(start, tmp_path, monkeypatch):
    docker("compose", "up", "-d", "--wait")
    settled(3)
    bakery = ["--id", "bakery", "--valuation", "12.34*log(1+q)"]
    bakery_container = docker("compose", "run", "-d", "agent", *bakery).split()[-1]
    settled(4)
    wait_for(lambda: "settled: demand" in docker("logs", bakery_container))
    docker("compose", "up", "-d", "--scale", "agent=20")
    settled(21)
    valuations = logged_valuations()
    assert len(set(valuations.values())) == 21

    (utility,) = containers("utility")
    replica = next(each for each in containers("agent") if "bakery" not in docker("logs", each))
    readers = [c for c in (bakery_container, utility, replica) if readable_in(c, "12.34*log")]
    assert readers == [bakery_container]
    assert docker("exec", replica, "find", "/market", "-type", "f") == "/market/join/join.json\n"

    docker("stop", replica)
    assert docker("inspect", "-f", "{{.State.ExitCode}}", replica).strip() == "0"  # not killed
    settled(20)

    monkeypatch.delenv("COMMONWATT_DIR")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    guest = start("agent", "--id", "guest", "--valuation", "5*sqrt(q)", cwd=ROOT)
    last = settled(21)
    wait_for(lambda: "settled: demand" in guest.out)

    details = json.loads(docker("inspect", *containers()))
    assert {each["Config"]["User"] for each in details} == {"1883:1883"}
    ports = [each["NetworkSettings"]["Ports"].values() for each in details]
    assert [p["HostIp"] for each in ports for bound in each for p in bound or []] == [
        "127.0.0.1"
    ] * 2

    services = [*containers("lab"), *containers("broker"), utility]
    docker("compose", "stop")
    assert docker("inspect", "-f", "{{.State.ExitCode}}", *services).split() == ["0"] * 3
    docker("compose", "down", "--remove-orphans")
    docker("compose", "create", "utility")
    docker("compose", "cp", "utility:/market/results", tmp_path / "results")
    records = sorted((tmp_path / "results/settlements").iterdir())
    assert len(records) >= last["number"] >= 5
    customers = {
        name: Customer(name, v) for name, v in {**valuations, "guest": "5*sqrt(q)"}.items()
    }
    for record in records:
        assert_matches_reference(json.loads(record.read_text()), customers)


def test_own_scenario(monkeypatch, tmp_path):
    monkeypatch.setenv("SCENARIO", "examples/village.toml")
    docker("compose", "up", "-d", "--wait")
    village = load_scenario(ROOT / "examples/village.toml")
    settlement = settled(len(village.customers))
    assert settlement["cost"] == village.cost
    assert_matches_reference(settlement, {each.id: each for each in village.customers})
    assert readable_in(*containers("lab"), "5*q - 0.5*q^2")
    assert not readable_in(*containers("utility"), "5*q - 0.5*q^2")

    url = f"http://{docker('compose', 'port', 'lab', 8050).strip()}"
    assert (
        request(url, "POST", "/api/customers", {"id": "guest", "valuation": "8*sqrt(q)"})[0] == 200
    )
    customers = {each.id: each for each in [*village.customers, Customer("guest", "8*sqrt(q)")]}
    assert_matches_reference(settled(len(customers)), customers)
    state = json.loads(request(url, "GET", "/api/state")[1])
    assert state["rounds"]["count"] == state["last_settlement"]["rounds"]
    assert request(url, "PUT", "/api/game", {"game": "strategic"})[0] == 200
    wait_for(lambda: status()["last_settlement"]["game"] == "strategic")
    from_inside = ["compose", "exec", "-T", "utility", "python", "-c", ASK_THE_LAB]
    assert docker(*from_inside, "/api/state", "/metrics").split() == ["403", "200"]

    tmp_path.chmod(0o755)
    scenario = write_scenario(tmp_path, {"solo": "7*q"}, game="price-taking")
    monkeypatch.setenv("SCENARIO", str(scenario))
    docker("compose", "up", "-d", "--wait")
    assert settled(1)["g"] == pytest.approx(6)
