"""The product on the lowest release of each dependency that pyproject.toml allows."""

import json
import re
import subprocess
import tomllib

import openpyxl
import pytest
import trustme
from packaging.requirements import Requirement
from packaging.version import Version
from support import ROOT, LiveMarket, request, wait_for
from typer.main import get_command

from commonwatt_lab.cli import app

BIN = ROOT / ".venv/lowest/bin"
COMMAND = [BIN / "commonwatt"]
EXAMPLES = ROOT / "examples"

pytestmark = [
    pytest.mark.lowest,
    pytest.mark.skipif(not COMMAND[0].exists(), reason="`make test-lowest` sets up .venv/lowest"),
]


def output_of(*command, status=0):
    done = subprocess.run(list(map(str, command)), capture_output=True, encoding="utf-8")
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr if status else done.stdout


def commonwatt(*arguments, status=0):
    return output_of(*COMMAND, *arguments, status=status)


def test_each_dependency_is_at_its_lower_bound():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    bounds = {
        each.name: [Version(s.version) for s in each.specifier if s.operator in (">=", "==")]
        for each in map(Requirement, declared)
    }
    script = "import sys, importlib.metadata as m; print(*map(m.version, sys.argv[1:]))"
    versions = output_of(BIN / "python", "-c", script, *bounds).split()
    assert {name: [Version(v)] for name, v in zip(bounds, versions, strict=True)} == bounds


def test_help_and_a_usage_error():
    listed = commonwatt("--help")
    for name in get_command(app).commands:
        assert name in listed
        assert f"commonwatt {name}" in commonwatt(name, "--help")
    assert "Missing option" in commonwatt("paper", status=2)


def test_demo():
    assert "Converged" in commonwatt("run", "--broker", "embedded")
    assert "Self-sufficiency" in commonwatt("run", EXAMPLES / "solar.toml", "--simulated")


def test_serve_bills_an_injected_agent(start):
    market = LiveMarket(lambda *words: start(*words, command=COMMAND), "--dashboard-port", 0)
    url = re.search(r"dashboard: (\S+)", market.server.out)[1]
    assert request(url, "POST", "/api/customers", {"id": "guest", "valuation": "9*q"})[0] == 200
    assert market.settled("guest")["g"] == pytest.approx(4)
    wait_for(lambda: "guest" in request(url, "GET", "/bills.csv")[1])
    for path in ("/", "/api/state", "/metrics", "/assets/plotly.js"):
        assert request(url, "GET", path)[0] == 200
    assert json.loads(commonwatt("status", "--json"))["members"] == ["guest"]
    assert "--dir" in commonwatt("serve", status=1)  # the folder is locked
    assert "Traceback" not in market.server.err


def test_tutorial(tmp_path):
    village, day = tmp_path / "village", tmp_path / "day"
    inputs = [EXAMPLES / "day/meters.csv", "--generators", EXAMPLES / "day/generators.csv"]
    commonwatt("calibrate", *inputs, "--cars", 0.3, "--today", "flat", "--out", village)
    commonwatt("run", village / "scenario.toml", "--privacy", "masked", "--out", day)
    commonwatt("report", day)
    assert (day / "report.html").exists()


def test_study(tmp_path):
    study, out = tmp_path / "study.toml", tmp_path / "out"
    study.write_text("repeats = 2\n[set]\ncustomers = 3\n[sweep]\nnetwork.loss = [0, 0.1]")
    commonwatt("study", study, "--simulated", "--jobs", 2, "--out", out)
    commonwatt("report", out)
    assert (out / "report.html").exists()


def test_asyncio_agent_with_a_lambda():
    script = """
import asyncio
from commonwatt_lab import Customer, LiveMarket
async def main():
    async with LiveMarket() as market, market.agent(Customer("a", lambda q: 9 * q)) as agent:
        print((await anext(agent)).q)
asyncio.run(main())
"""
    assert float(output_of(BIN / "python", "-c", script)) == pytest.approx(4)


def test_paper(tmp_path):
    commonwatt("paper", "--out", tmp_path)
    assert {".png", ".pdf"} <= {each.suffix for each in tmp_path.iterdir()}


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Time", "bakery", "mill"])
    for hour in range(24):
        book.active.append([f"2024-01-15 {hour:02}:00", 1.5, 2])
    book.save(tmp_path / "book.xlsx")
    commonwatt("calibrate", tmp_path / "book.xlsx", "--unit", "kWh", "--out", tmp_path / "homes")
    assert any("bakery" in each.read_text() for each in (tmp_path / "homes").glob("*.csv"))


def test_common_name_of_a_certificate():
    certificate = trustme.CA().issue_cert("bakery.test", common_name="bakery").cert_chain_pems[0]
    script = (
        "import sys; from cryptography import x509\n"
        "subject = x509.load_pem_x509_certificate(sys.argv[1].encode()).subject\n"
        "print(subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)[0].value)"
    )
    assert output_of(BIN / "python", "-c", script, certificate.bytes().decode()) == "bakery\n"
