"""`commonwatt paper`, against closed forms and the paper's own points."""

import csv

import published
import pytest
from support import ROOT, commonwatt

from commonwatt_lab.presentation.paper import data, figures

pytestmark = pytest.mark.slow

FIGURE_1 = ROOT.parent / "shared/data/paper_figure1.csv"


def read(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    assert commonwatt("paper", "--out", folder).returncode == 0
    return folder


def test_every_figure_comes_as_png_pdf_and_csv(out):
    for name in figures.NAMES:
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert read(out / f"{name}.csv")
    again = commonwatt("paper", "--out", out)
    assert (again.returncode, "--overwrite" in again.stderr) == (2, True)


def test_ratios_match_the_closed_forms(out):
    sizes = range(2, 201)
    demand = [float(row["demand_ratio"]) for row in read(out / "demand-ratio.csv")]
    efficiency = [float(row["efficiency_ratio"]) for row in read(out / "efficiency-ratio.csv")]
    assert demand == pytest.approx([2 * n / (n + 1) for n in sizes], abs=1e-9)
    assert efficiency == pytest.approx([4 * n / (n + 1) ** 2 for n in sizes], abs=1e-9)


@pytest.mark.skipif(
    not FIGURE_1.exists(), reason="the paper's points are outside data, in ../shared"
)
@pytest.mark.parametrize("column", ["demand_ratio", "efficiency_ratio"])
def test_ratios_match_the_papers_points_shifted_by_one(out, column):
    rows = data.ratios(data.centrally, [1]) + read(out / f"{column.replace('_', '-')}.csv")
    ours = {int(row["n"]): float(row[column]) for row in rows}
    theirs = {int(row["plotted_n"]): float(row[column]) for row in read(FIGURE_1)}
    assert len(theirs) == 199
    assert {n: ours[n - 1] for n in theirs} == pytest.approx(theirs, abs=0.003)
    assert abs(ours[2] - theirs[2]) > 0.1


@pytest.mark.parametrize("count", [2, 10, 100])
def test_surpluses_match_the_reference_values(out, count):
    row = read(out / "customer-surplus.csv")[count - 2]
    optimum = published.example_2(count, "incentive")[1]
    expected = {
        "no_incentive": published.example_2(count, "strategic")[1],
        "surplus": optimum + published.example_2_credits(count, "surplus"),
        "deficit": optimum + published.example_2_credits(count, "deficit"),
        "balanced": optimum if count > 2 else None,
    }
    found = {name: float(row[name]) if row[name] else None for name in expected}
    assert found == pytest.approx(expected, abs=2e-6)


def test_properties(out):
    signs = {}
    for row in read(out / "properties.csv"):
        signs.setdefault(row["property"], []).append(row["sign"])
    assert signs == {  # no incentive, surplus, deficit, balanced
        "Gain from leaving the optimum": ["> 0", "0", "0", "0"],
        "A credit, when demands are equal": ["0", "0", "< 0", "0"],
        "Sum of the credits": ["0", "> 0", "< 0", "0"],
        "Payments less cost": ["0", "< 0", "> 0", "0"],
        "A customer's surplus in equilibrium": ["≥ 0", "> 0", "≥ 0", "> 0"],
    }


def test_points_over_mqtt_lie_on_the_curves(tmp_path, monkeypatch):
    monkeypatch.setattr(data, "SIZES", [3, 4])
    monkeypatch.setattr(data, "MQTT_SIZES", [3])
    figures.write_paper(tmp_path, "auto", False, lambda _: None)
    for name in figures.NAMES[:3]:
        solved, _, negotiated = read(tmp_path / f"{name}.csv")
        assert (solved.pop("source"), negotiated.pop("source")) == ("solver", "mqtt")
        assert list(map(float, negotiated.values())) == pytest.approx(
            list(map(float, solved.values()))
        )
