"""Python's callables as valuations, derivatives and rules."""

import functools
import json
import math
import os
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest
from closed_forms import log_optimum
from support import commonwatt

from commonwatt import InputError
from commonwatt_lab import Customer, Population, Scenario, run, solve

COST = "g^2 + g"


def worth(alpha):
    return lambda q: alpha * math.log1p(q)


class Worth:
    def __init__(self, alpha):
        self.alpha = alpha

    def __call__(self, q):
        return self.alpha * np.log1p(q)

    def slope(self, q):
        return self.alpha / (1 + q)


@functools.cache
def cached(q):
    return 13 * math.log1p(q)


def scaled(alpha, q):
    return alpha * math.log1p(q)


def test_run_with_closures_meets_an_independent_solver(broker):
    eleven = Worth(11)
    customers = [
        Customer("closure", worth(10)),
        Customer("object", eleven, derivative=eleven.slope),
        Customer("partial", functools.partial(scaled, 12)),
        Customer("cached", cached),
    ]
    result = run(Scenario(cost=COST, customers=customers), broker=broker)
    assert result.converged
    expected = log_optimum([10, 11, 12, 13])
    assert [each.q for each in result.customers] == pytest.approx(expected, abs=1e-6)


def test_function_runs_in_another_process_and_is_copied_when_given():
    here, customers = os.getpid(), []
    for alpha in 10, 12:
        customers.append(  # noqa: PERF401, RUF100
            Customer(str(alpha), lambda q: alpha * math.log1p(q) / (os.getpid() != here))  # noqa: B023
        )
    scenario = Scenario(cost=COST, customers=[replace(each, min=0.1) for each in customers])
    demands = [each.q for each in solve(scenario).incentive.customers]
    assert demands == pytest.approx(log_optimum([10, 12]))


@pytest.mark.parametrize("keys", [{}, {"hosts": 1}, {"aggregators": 1}], ids=str)
def test_functions_by_period_and_a_rule_beside_hosts_and_feeders(keys, capfd):
    def hesitant(turn):
        if turn.round == 2:
            print("the rule is in use")
        return (turn.q + turn.suggested) / 2

    by_period = [worth(10), "12 log(1+q)"]
    customers = [
        Customer("a", by_period, derivative=[Worth(10).slope, None], rule=hesitant),
        Customer("b", "11 log(1+q)"),
    ]
    result = run(Scenario(cost=COST, periods=2, customers=customers, **keys), simulated=True)
    expected = np.transpose([log_optimum([alpha, 11]) for alpha in (10, 12)])
    assert np.array([each.q for each in result.customers]) == pytest.approx(expected, abs=1e-6)
    assert "the rule is in use" in capfd.readouterr().err


def test_script_needs_no_main_guard_and_its_modules_keep_their_state(tmp_path):
    (tmp_path / "model.py").write_text("SLOPE = 1\ndef worth(q):\n    return SLOPE * q\n")
    (tmp_path / "script.py").write_text(
        "import model\n"
        "from commonwatt_lab import Customer, Scenario, run, study\n"
        "model.SLOPE = 9\n"
        "def doubled(q):\n"
        "    return 2 * model.worth(q)\n"
        "customers = [Customer('a', doubled, max=1), Customer('b', model.worth)]\n"
        "market = Scenario(cost='g^2 + g', customers=customers, dynamics='probe')\n"
        "print(run(market).g, *study(market, repeats=2, simulated=True, jobs=2).runs_frame().g)\n"
    )
    said = subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True)
    assert list(map(float, said.split())) == pytest.approx([4, 4, 4])


def test_folder_says_when_it_cannot_be_run_again(tmp_path):
    customers = [Customer("plain", "9q"), Customer("mill", worth(10))]
    run(Scenario(cost=COST, customers=customers), out=tmp_path, simulated=True)
    said = "cannot be run again by itself: the Python functions of 'mill'"
    assert said in json.loads((tmp_path / "provenance.json").read_text())["incomplete"]
    assert said in (tmp_path / "scenario-as-run.toml").read_text().splitlines()[0]
    again = commonwatt("run", tmp_path, "--allow-python")
    assert again.returncode == 2
    assert "'<function lambda>' was a function in a program" in again.stderr
    assert commonwatt("report", tmp_path).returncode == 0
    assert "cannot be run again" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("start", "lacking"), [("from data import A", True), ("A = 9", False)])
def test_folder_says_when_its_python_needs_other_files(tmp_path, start, lacking):
    (tmp_path / "data.py").write_text("A = 9")
    (tmp_path / "own.py").write_text(f"{start}\nworth = lambda q: A * q")
    market = Scenario(cost=COST, customers=[Customer("a", f"{tmp_path}/own.py:worth")])
    run(market, out=tmp_path / "run", simulated=True)
    reason = json.loads((tmp_path / "run/provenance.json").read_text())["incomplete"]
    assert "also read 'data.py'" in reason if lacking else reason is None


LOCK = threading.Lock()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Customer("a", scaled), "valuation: scaled cannot be called with one argument"),
        (lambda: Customer("a", lambda q, lock=LOCK: q), "cannot be copied .*lock"),
        (lambda: Customer("a", lambda q, x=bytes(70 << 20): q), "70 MiB .* the limit is 64"),
        (lambda: Customer("a", "9q", derivative=abs), "derivative: only a valuation that is a f"),
        (lambda: Customer("a", abs, derivative="1"), "derivative: expected a function"),
        (lambda: Population("home", abs, count=2), "only a Customer's valuation"),
        (lambda: Scenario(cost=abs, customers=[Customer("a", "q")]), "cost: only a Customer's"),
    ],
)
def test_function_that_cannot_serve_is_refused_at_once(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_faulty_function_is_named_with_its_line():
    def broken(q):
        return q / 0

    line = broken.__code__.co_firstlineno + 1
    with pytest.raises(InputError, match=f"<function broken> raised ZeroDivision.*line {line}"):
        solve(Scenario(cost=COST, customers=[Customer("a", broken)]))
    with pytest.raises(InputError, match="a derivative of <function lambda> gives"):
        solve(Scenario(cost=COST, customers=[Customer("a", worth(9), derivative=worth(1))]))


def test_module_that_is_imported_afresh_is_named_and_a_class_is_copied_alike(tmp_path):
    (tmp_path / "model.py").write_text("import threading\nlock = threading.Lock()\nv = abs")
    (tmp_path / "script.py").write_text(
        "import hashlib, model\nfrom commonwatt_lab import Customer\n"
        "class Own:\n    def __call__(self, q): return 9 * q\n"
        "print(hashlib.sha256(Customer('a', Own()).valuation.payload).hexdigest())\n"
        "Customer('b', lambda q: model.v(q))"
    )
    command = [sys.executable, tmp_path / "script.py"]
    first, second = (subprocess.run(command, capture_output=True, text=True) for _ in range(2))
    assert "imports model afresh" in first.stderr
    assert first.stdout == second.stdout != ""
