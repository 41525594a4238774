"""Metered export as solar, and synthetic solar and batteries."""

import numpy as np
import pytest
from support import ROOT, read_table

from commonwatt import InputError
from commonwatt_lab import calibrate, solve

METERS = ROOT / "examples" / "day" / "meters.csv"


@pytest.fixture
def meter(tmp_path):
    """It exports 3 kWh in each hour from 10:00 to 14:00, and otherwise imports 1."""
    rows = (f"2024-06-01 {h:02}:00,{'0,3' if 10 <= h < 14 else '1,0'}\n" for h in range(24))
    (path := tmp_path / "meter.csv").write_text("time,import kWh,export kWh\n" + "".join(rows))
    return path


@pytest.mark.parametrize("keys", [{}, {"feed_in": 0.1}, {"net_metering": True}])
def test_today_gives_the_metered_import_and_export(meter, tmp_path, keys):
    done = calibrate(meter, out=tmp_path / "out", **keys)
    today = solve(done.scenario, gaming=False).today
    assert today.g == pytest.approx([1] * 10 + [-3] * 4 + [1] * 10)
    assert today.cost == pytest.approx(20 * 0.15 - 12 * 0.05)
    assert read_table(tmp_path / "out" / "loads.csv").iloc[0, 1:].sum() == 20
    assert "does not see what a home uses of its own solar" in " ".join(done.assumptions)


def test_export_can_be_left_out(meter, tmp_path):
    solution = solve(calibrate(meter, out=tmp_path / "out", ignore_export=True).scenario)
    assert (sum(solution.price_taking.g), solution.summary.flows) == (pytest.approx(20), None)


def test_synthetic_devices_are_said_to_be_and_keep_the_metered_use(tmp_path):
    done = calibrate(METERS, out=tmp_path, solar=0.5, batteries=0.25, standing_charge=0.1)
    homes, today = read_table(tmp_path / "homes.csv"), solve(done.scenario, gaming=False).today
    shares = [(homes[name] > 0).mean() for name in ("kwp", "battery_kwh")]
    assert shares == pytest.approx([0.5, 0.25], abs=0.51 / len(homes))
    assert (homes.query("battery_kwh > 0")["kwp"] > 0).all()
    assert sum(today.flows.generation) == pytest.approx(4 * homes["kwp"].sum(), rel=1e-4)
    metered = homes.filter(like="load_").to_numpy()[homes["kwp"] == 0]
    demands = np.array([each.q for each in today.customers])[homes["kwp"] == 0]
    np.testing.assert_allclose(demands, metered, rtol=1e-7, atol=1e-8)
    assert "solar is synthetic" in done.scenario.note


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"solar": 40}, "--solar: 40 is out of range"),
        ({"export_price": 0.1}, "--export-price: 0.1 is more than the marginal cost at 0"),
        ({"today": "average-cost"}, "--ignore-export"),
    ],
)
def test_bad_flags_are_refused(meter, tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(meter, out=tmp_path / "out", **keys)
