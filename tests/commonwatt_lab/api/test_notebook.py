"""Results in a notebook: frames, displays and plots."""

import base64
import pickle
import subprocess
import sys

import nbformat
import pandas
import pytest
from closed_forms import log_optimum
from nbclient import NotebookClient
from support import ROOT, commonwatt_json, read_table

from commonwatt import InputError, RunError
from commonwatt_lab import Customer, Scenario, calibrate, run, solve

ODD_IDS = ["007", "=1+1", "<b>$\\nope$"]
ODD = Scenario(
    cost="g^2 + g",
    customers=[Customer(name, f"{10 + at} log(1+q)") for at, name in enumerate(ODD_IDS)],
    network={"delay_ms": 20},
    events=[{"round": 2, "do": "freeze", "customer": ODD_IDS[2], "seconds": 0.1}],
)


def curves(axes):
    return [line.get_ydata().tolist() for line in axes.get_lines() if len(line.get_xdata()) > 2]


@pytest.mark.parametrize("simulated", [True, False])
def test_frames_need_no_folder(simulated):
    result = pickle.loads(pickle.dumps(run(ODD, simulated=simulated, trace=True)))
    expected = pytest.approx(log_optimum([10, 11, 12]), abs=1e-6)
    customers, rounds, trace = result.customers_frame(), result.rounds_frame(), result.trace_frame()
    assert (list(customers.id), list(customers.q)) == (ODD_IDS, expected)
    assert list(result.demands_frame().loc[1, ODD_IDS]) == expected
    assert list(rounds["round"]) == list(range(1, result.rounds + 1))
    assert rounds.duration_ms.min() >= 40
    last = trace[trace["round"] == result.rounds].set_index("id")
    assert list(last.q[ODD_IDS]) == expected
    assert "_logs" not in result.to_dict()


def test_trace_that_has_been_overwritten_is_not_passed_off_as_this_runs(tmp_path):
    first = run(ODD, simulated=True, trace=True, out=tmp_path)
    assert len(first.trace_frame()) == len(read_table(tmp_path / "trace.csv")) == 3 * first.rounds
    second = run(ODD, simulated=True, out=tmp_path, overwrite=True)
    with pytest.raises(RunError, match="changed or removed"):
        first.trace_frame()
    with pytest.raises(InputError, match="trace=True"):
        second.trace_frame()


def test_display_and_plots_keep_ids_as_text():
    result = run(ODD, simulated=True)
    for shown in result, solve(ODD):
        assert "&lt;b&gt;$" in shown._repr_html_()
        assert f"{sum(log_optimum([10, 11, 12])):.6f}" in shown._repr_html_()
        assert len(repr(shown)) < 110
    convergence, latency = result.plot_convergence(), result.plot_latency()
    assert curves(convergence.axes[0]) == [list(result.rounds_frame().g)]
    assert min(curves(latency.axes[2])[0]) == 40
    assert convergence._repr_png_()[:4] == latency._repr_png_()[:4] == b"\x89PNG"
    with pytest.raises(InputError, match="several periods"):
        result.plot_day()


def test_calibrated_day_is_plotted(tmp_path):
    meters = ROOT / "examples/day/meters.csv"
    fitted = calibrate(meters, out=tmp_path, interval="1h", days=1)
    printed = commonwatt_json(
        "calibrate", meters, "--interval", "1h", "--days", 1, "--out", tmp_path, "--overwrite"
    )
    assert fitted.to_dict() == printed
    assert "24 periods of 60 minutes" in fitted._repr_html_()
    solution = solve(fitted.scenario)
    metered = read_table(tmp_path / "loads.csv").drop(columns="id").sum()
    assert curves(solution.plot_day().axes[0])[0][:-1] == pytest.approx(list(metered))
    energy = solution.customers_frame().groupby("game").q.sum()
    assert energy["price-taking"] == pytest.approx(metered.sum())
    with pytest.raises(TypeError, match="Did you mean 'interval'"):
        calibrate(meters, out=tmp_path, intervall="1h")


def test_frame_of_customers_is_a_scenarios_input(caplog):
    frame = pandas.DataFrame(
        {"Valuation": ["20q", lambda q: 9 * q], "max": [1, None], "street": ["High", "Low"]},
        index=["mill", "bakery"],
    )
    market = Scenario(cost="g^2 + g", customers=frame)
    demands = {each.id: each.q for each in solve(market).incentive.customers}
    assert demands == pytest.approx({"mill": 1, "bakery": 3})
    assert "not used: column 'street'" in caplog.text
    numbered = pandas.DataFrame({"id": [7, 8], "valuation": [1.5, 2.0], "min": [0.5, 1.5]})
    assert [each.id for each in Scenario(cost="g", customers=numbered).customers] == ["7", "8"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"valuation": ["q", "q²"]}, "customers: row 1: valuation: 'q²' is not concave"),
        ({"valuation": ["q"], "maxx": [1]}, "Did you mean 'max'"),
        ({"id": ["a"]}, "'valuation' is missing"),
        ({"id": [None], "valuation": ["q"]}, "row 0: the id is empty"),
        ({"valuation": []}, "no customers"),
    ],
)
def test_bad_frame_is_explained(columns, message):
    with pytest.raises(InputError, match=message):
        Scenario(cost="g^2", customers=pandas.DataFrame(columns))


def test_pandas_and_dask_are_optional():
    script = """
import sys
sys.modules.update(pandas=None, distributed=None, dask=None)
from commonwatt import CommonwattError
from commonwatt_lab import paper_example, run, study
result = run(paper_example(2), simulated=True)
result._repr_html_(), result.plot_convergence()
for needs_more in result.customers_frame, lambda: study(repeats=2, scheduler="tcp://127.0.0.1:1"):
    try:
        needs_more()
    except CommonwattError as error:
        print(error)
"""
    said = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "pip install pandas" in said
    assert 'pip install "dask[distributed]"' in said


@pytest.mark.slow
def test_example_notebook_goes_from_a_lambda_to_a_latency_plot(tmp_path, monkeypatch):
    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path))  # so that the kernel is this Python
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = {cell.source: cell.outputs for cell in notebook.cells if cell.cell_type == "code"}
    assert not [each for said in outputs.values() for each in said if each.get("name") == "stderr"]
    (picture,) = outputs["result.plot_latency()"]
    assert base64.b64decode(picture.data["image/png"])[:4] == b"\x89PNG"
    assert f"{sum(log_optimum([12, 10, 9])):.6f}" in str(list(outputs.values())[1])
