"""The guide to adding a dynamic, followed in a copy of the source."""

import json
import re
import shutil
import subprocess
import sys

import pytest
from published import example_2
from support import ROOT, LiveMarket, commonwatt

pytestmark = pytest.mark.slow

PACKAGES = "commonwatt", "commonwatt_lab", "customer_agent", "utility_node", "broker"


def test_guide_gives_a_dynamic_that_works_everywhere(tmp_path, start):
    for name in PACKAGES:
        shutil.copytree(ROOT / name, tmp_path / name)
    guide = (ROOT / "docs/guides/add-a-dynamic.md").read_text(encoding="utf-8")
    line, file = re.findall(r"```python\n(.*?)```", guide, re.DOTALL)
    rules, last = tmp_path / "commonwatt/economics/rules.py", '    ACCELERATED = "accelerated"\n'
    rules.write_text(rules.read_text(encoding="utf-8").replace(last, last + line), "utf-8")
    only_named = commonwatt("run", "--simulated", "--dynamics", "halfway", cwd=tmp_path)
    assert (only_named.returncode, "no Stepper is registered" in only_named.stderr) == (1, True)
    (tmp_path / "customer_agent/dynamics/halfway.py").write_text(file)

    def run(dynamics, *flags):
        command = [sys.executable, "-m", "commonwatt_lab", "run", "--json", "--simulated"]
        printed = subprocess.check_output([*command, "--dynamics", dynamics, *flags], cwd=tmp_path)
        return json.loads(printed)

    g, halfway = example_2(10, "incentive")[0], run("halfway")
    assert halfway["g"] == pytest.approx(g)
    assert halfway["rounds"] == pytest.approx(2 * run("best-response")["rounds"], rel=0.2)
    fed = run("halfway", "--aggregators", "2", "--periods", "2")
    assert (fed["g"], fed["rounds"]) == (pytest.approx([g, g]), halfway["rounds"])

    LiveMarket(
        lambda *flags: start(*flags, cwd=tmp_path), "--dynamics", "halfway", "--no-dashboard"
    )
    behind = commonwatt("agent", "--valuation", "7*q")
    assert (behind.returncode, "does not know dynamics = 'halfway'" in behind.stderr) == (1, True)
