"""Suppliers' layouts, from the synthetic files in exports/, and the formats that are not text."""

import csv
import io
import json
import re
import shlex
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, commonwatt

from commonwatt.errors import InputError
from commonwatt_lab import calibrate
from commonwatt_lab.calibration.meters import MeterOptions, files, read_meters
from commonwatt_lab.calibration.meters.layout import CHECKS, KNOWN
from commonwatt_lab.scenarios.generators import read_generators

EXPORTS = Path(__file__).with_name("exports")
with (EXPORTS / "expected.csv").open(encoding="utf-8") as table:
    CASES = {row["arguments"]: row for row in csv.DictReader(table)}
TEXTS = [name for name in CASES if name.endswith(".csv") and " " not in name]


def flags_of(name):
    words = shlex.split(CASES[name]["flags"])
    return {k[2:].replace("-", "_"): v for k, v in zip(words[::2], words[1::2], strict=True)}


def assert_expected(found, name, scale=1):
    case = CASES[name]
    assert (len(found.ids), found.period_minutes) == (
        int(case["meters"]),
        int(case["period_minutes"]),
    )
    assert (found.first_day, found.kwh.shape[1] * found.period_minutes) == ("2024-06-14", 1440)
    figures = found.total_kwh, found.export_kwh, found.kwh[:, 1080 // found.period_minutes].sum()
    expected = [scale * float(case[key]) for key in ("import_kwh", "export_kwh", "kwh_at_1800")]
    assert figures == pytest.approx(expected, abs=1e-6 * scale)


@pytest.mark.parametrize("name", CASES)
def test_every_case_with_only_its_flags(name, tmp_path):
    meters, _, generators = name.partition(" --generators ")
    paths, flags = [EXPORTS / each for each in meters.split()], flags_of(name)
    assert_expected(read_meters(paths, MeterOptions(**flags)), name)
    done = calibrate(paths, out=tmp_path, generators=generators and EXPORTS / generators, **flags)
    assert pandas.read_csv(tmp_path / "loads.csv", index_col=0).sum().sum() == pytest.approx(
        done.total_kwh
    )
    assert (tmp_path / "exports.csv").exists() == bool(done.export_kwh)
    if done.export_kwh:
        kept = pandas.read_csv(tmp_path / "exports.csv", index_col=0)
        assert kept.sum().sum() == pytest.approx(float(CASES[name]["export_kwh"]))


@pytest.mark.parametrize("name", sorted(set(TEXTS) - {"enedis_from_midnight.csv"}))
def test_without_its_layout_a_file_is_read_right_or_offered_a_draft(name, monkeypatch):
    """Nothing in the one that is left out shows that its times are ends."""
    monkeypatch.setattr(files, "known_layouts", list)
    try:
        assert_expected(read_meters([EXPORTS / name], MeterOptions(**flags_of(name))), name)
    except InputError as refusal:
        listing = refusal.listing
        assert listing[0] == "format = 1"


@settings(max_examples=150)
@given(
    name=st.sampled_from(TEXTS),
    scale=st.integers(1, 9),
    signs=st.sampled_from([",.", ";,", ";.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    spelling=st.sampled_from([str, str.upper, str.lower]),
    is_padded=st.booleans(),
)
def test_other_readings_saved_in_other_ways(
    tmp_path_factory, name, scale, signs, encoding, quoting, spelling, is_padded
):
    flags = flags_of(name)
    text = (EXPORTS / name).read_text(flags.pop("encoding", "utf-8-sig"))
    separator = ";" if text.count(";") > 20 else ","
    rows = list(csv.reader(io.StringIO(text), delimiter=separator))
    scale = 1 if name.startswith(("tepco", "enedis.", "enedis_from")) else scale  # whole numbers

    def saved(cell):
        if re.fullmatch(r"-?\d*[.,]\d{3,}", cell):
            return f"{scale * float(cell.replace(',', '.')):.4f}".replace(".", signs[1])
        return spelling(cell)

    width = max(map(len, rows)) * is_padded
    writer = csv.writer(out := io.StringIO(), delimiter=signs[0], quoting=quoting)
    writer.writerows([*map(saved, row), *[""] * (width - len(row))] for row in rows)
    path = tmp_path_factory.mktemp("exports") / name
    encoding = "utf-8" if name == "tepco.csv" else encoding
    path.write_bytes(out.getvalue().encode(encoding, "replace"))
    assert_expected(read_meters([path], MeterOptions(**flags)), name, scale)


def test_green_button_with_no_links(tmp_path):
    text = re.sub("<link [^>]*>", "", (EXPORTS / "green_button.xml").read_text())
    (tmp_path / "feed.xml").write_text(text)
    assert_expected(read_meters([tmp_path / "feed.xml"], MeterOptions()), "green_button.xml")


def test_file_named_gas_is_no_home(tmp_path):
    (tmp_path / "gas.csv").write_bytes((EXPORTS / "plain.csv").read_bytes())
    with pytest.raises(InputError, match="leave this file out"):
        read_meters([EXPORTS / "plain.csv", tmp_path / "gas.csv"], MeterOptions())


@settings(max_examples=300)
@given(name=st.sampled_from([*TEXTS, "green_button.xml"]), random=st.randoms(use_true_random=True))
def test_damaged_files_raise_only_input_errors(tmp_path_factory, name, random):
    pieces = re.split(rb"([,;\n<>])", (EXPORTS / name).read_bytes())
    for _ in range(random.randint(1, 4)):
        at = random.randrange(random.choice([min(80, len(pieces)), len(pieces)]))
        pieces[at : at + random.choice([1, 1, 9, 10**5])] = [
            random.choice([*pieces, b"", b"-1", b"9" * 12])
        ]
    path = tmp_path_factory.mktemp("exports") / name
    path.write_bytes(b"".join(pieces))
    with suppress(InputError):
        found = read_meters([path], MeterOptions(**flags_of(name)))
        assert all(
            np.isfinite(each).all() and each.min() >= 0
            for each in [found.kwh, *found.exports.values()]
        )


def test_stored_layout():
    name, layout = "enedis_from_midnight.csv", ROOT / "tests/stored/layout-1/meters.layout"
    found = read_meters([EXPORTS / name], MeterOptions(layout=[layout]))
    assert list(found.layouts.values()) == ["meters"]
    assert_expected(found, name)


def test_manual_names_every_known_layout_and_key():
    page = (ROOT / "docs/reference/layouts.md").read_text(encoding="utf-8")
    assert [
        name for name in (*(p.stem for p in KNOWN.iterdir()), *CHECKS) if f"`{name}`" not in page
    ] == []


def test_each_file_gets_its_own_layout(tmp_path):
    (tmp_path / "odd.csv").write_text((EXPORTS / "plain.csv").read_text().replace("kWh", "Xyz"))
    (tmp_path / "odd.toml").write_text('headings = "Xyz"\nimport = "Xyz"\nunit = "Wh"')
    paths = [EXPORTS / "fluvius_nl.csv", EXPORTS / "green_button.xml", tmp_path / "odd.csv"]
    done = calibrate(paths, out=tmp_path / "out", layout=tmp_path / "odd.toml")
    assert list(done.layouts.values()) == ["Fluvius", "Green Button", "odd"]
    assert (done.customers, done.total_kwh) == (3, pytest.approx(2 * 7.235 + 0.009849))


@pytest.mark.parametrize("suffix", [".xls", ".xlsx", ".parquet"])
def test_workbooks_and_parquet(tmp_path, suffix):
    times = [datetime(2024, 6, 14) + timedelta(minutes=30 * n) for n in range(48)]
    rows = [
        ["time", "Import (kWh)", "Export (kWh)"],
        *([t, 1.234, n % 2] for n, t in enumerate(times)),
    ]
    path = tmp_path / f"home{suffix}"
    if suffix == ".parquet":
        frame = pandas.DataFrame(rows[1:], columns=rows[0]).set_index("time")
        frame.tz_localize("Europe/Vienna").to_parquet(path)
    elif suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    else:
        book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD.MM.YYYY hh:mm")
        sheet = book.add_sheet("Data")
        for (line, column), cell in np.ndenumerate(np.array(rows, dtype=object)):
            sheet.write(line, column, cell, *[dated] * isinstance(cell, datetime))
        book.save(path)
    found = read_meters([path], MeterOptions())
    assert (found.first_day, found.kwh.tolist(), found.export_kwh) == (
        "2024-06-14",
        [[1.234] * 48],
        24,
    )
    path.write_bytes(path.read_bytes()[:600])
    with pytest.raises(InputError, match="is damaged"):
        read_meters([path], MeterOptions())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<feed", '<!DOCTYPE feed [<!ENTITY a "aa">]><feed', "EntitiesForbidden"),
        ("</feed>", "", "not valid Green Button"),
        ("<kind>0<", "<kind>1<", "no Green Button readings of electricity"),
        ("<value>274000", "<value>1e999", "not valid Green Button"),
        ("<start>1718352000", "<start>17183520000000", "not valid Green Button"),
        ("-28800", "3600", "--timezone"),
    ],
)
def test_faulty_green_button(tmp_path, old, new, message):
    path = tmp_path / "feed.xml"
    path.write_text((EXPORTS / "green_button.xml").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_meters([path], MeterOptions())


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("generators_pypsa.csv", [[0, 0], [3, 5], [0, 0], [20, 70], [0, 0]]),
        ("generators_matpower.m", [[1, 0], [3, 5], [0, 2], [20, 70], [0, 0]]),
    ],
)
def test_generators_of_grid_models(name, rows):
    *read, watts = read_generators({"file": EXPORTS / name})
    assert (np.array(read).tolist(), watts) == (rows, 1e6)


def test_matpower_units_out_of_service_and_piecewise_costs(tmp_path):
    case = """mpc.gen = [ % a comment; with [brackets]
        1 0 0 0 0 1 100 1 9 2;  1 0 0 0 0 1 100 0 50 0 ];
        mpc.gencost = [1, 0, 0, 3, 0, 10, 4, 30, 8, 70; 2 0 0 2 1 0 0 0 0 0];"""
    (path := tmp_path / "case.m").write_text(case)
    idle, points = read_generators({"file": path}).dispatch()
    assert (idle, points) == (20, [(0, 0), (2, 0), (2, 5), (4, 5), (4, 10), (9, 10)])
    for text, message in [
        (case.replace("8, 70", "8, 40"), "line 3: .*convex"),
        (case.replace("[1, 0, 0, 3", "[2, 0, 0, 6"), "line 3: .*power above 2"),
        (case + "\nmpc.gen(:, 9) = 0;", "line 4: this code"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            read_generators({"file": path})


def test_pypsa_limits_and_inactive_units(tmp_path):
    (path := tmp_path / "generators.csv").write_text(
        "name,p_nom,p_nom_extendable,p_nom_opt,p_min_pu,marginal_cost,marginal_cost_quadratic,active\n"
        "a,1,True,8,0.25,30,2,True\nb,5,False,9,,10,,\nc,7,,,,1,,False"
    )
    assert np.array(read_generators({"file": path})[:4]).T.tolist() == [
        [2, 8, 2, 30],
        [0, 5, 0, 10],
        [0, 0, 0, 1],
    ]


def test_the_command_says_what_it_understood(tmp_path):
    said = commonwatt("calibrate", EXPORTS / "caruna.csv", "--out", tmp_path).stdout
    for text in (
        "Layout: Caruna",
        "Import: 7.235 kWh",
        "Export: 7.020 kWh",
        "Not used: 'Ulkolämpötila (°C)'",
        "▁▁▁▁▁▁▁▁▂▇█",
    ):
        assert text in said
    (tmp_path / "odd.csv").write_text((EXPORTS / "plain.csv").read_text().replace("kWh", "Xyz"))
    refused = commonwatt("calibrate", tmp_path / "odd.csv", "--out", tmp_path / "odd", "--json")
    assert '\ntime = ["time"]' in refused.stderr
    assert '\ntime = ["time"]' in json.loads(refused.stdout)["failure"]
