"""Cells that carry their unit, and columns that are not read."""

import openpyxl
import pytest

from commonwatt.errors import InputError
from commonwatt_lab.calibration.meters import MeterOptions, read_meters

CLOCKS = [f"{step // 2:02}:{step % 2 * 30:02}" for step in range(48)]
STAMPS = [f"2024-01-15 {clock}" for clock in CLOCKS]
MIXED = ["0.130 kWh", "850Wh", "1.2\xa0KWH", "2 kw", "500\u202fW", "0.001 MWh", "0.003 MW", "0"] * 6
KWH = [0.13, 0.85, 1.2, 1, 0.25, 1, 1.5, 0] * 6


@pytest.fixture
def read(tmp_path):
    def write_and_read(rows, form=",", **options):
        path = tmp_path / ("home.xlsx" if form == "xlsx" else "home.csv")
        if form == "xlsx":
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(list(row))
            book.save(path)
        else:
            text = "\n".join(map(form.join, rows))
            path.write_text(text.replace(".", ",") if form == ";" else text, encoding="utf-8")
        return read_meters([path], MeterOptions(interval="30min", **options))

    return write_and_read


def down(header, *columns):
    """Each column's cells are repeated to fill a day."""
    return [header.split(","), *zip(STAMPS, *(each * 48 for each in columns), strict=False)]


def layouts(ann, bob):
    long = [[name, *row] for name, own in [("Ann", ann), ("Bob", bob)] for row in down("", own)[1:]]
    days = [["Ann", "2024-01-15", *ann], ["Bob", "2024-01-15", *bob]]
    return {
        "long": [["meter", "time", "usage"], *long],
        "column per meter": down("time,Ann,Bob", ann, bob),
        "row per meter": [["id", *STAMPS], ["Ann", *ann], ["Bob", *bob]],
        "untimed rows": [["id", *(f"V{n}" for n in range(48))], ["Ann", *ann], ["Bob", *bob]],
        "row per day": [["meter", "date", *CLOCKS], *days],
        "numbered row per day": [["meter", "date", *(f"HH{n}" for n in range(1, 49))], *days],
    }


LAYOUTS = layouts(MIXED, ["250 wh"] * 48)


@pytest.mark.parametrize("form", [",", ";", "xlsx"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_units_in_cells_of_every_layout(read, layout, form):
    found = read(LAYOUTS[layout], form)
    assert found.ids == ["Ann", "Bob"]
    assert found.kwh.tolist() == [pytest.approx(KWH), [0.25] * 48]


@pytest.mark.parametrize("form", [",", ";", "xlsx"])
@pytest.mark.parametrize("header", [[], [["Usage"]]])
def test_units_in_a_single_column(read, header, form):
    assert read(header + [[cell] for cell in MIXED], form).kwh.tolist() == [pytest.approx(KWH)]


@pytest.mark.parametrize(
    ("heading", "cells", "unit", "kwh", "note"),
    [
        ("usage", ["500 Wh", "250"], None, [0.5, 0.25], "no unit were taken as Wh"),
        ("Wh", ["500 Wh", "250"], None, [0.5, 0.25], "no unit were taken as Wh"),
        ("kWh", ["500 Wh", "250 Wh"], None, [0.5, 0.25], "although the header says kWh"),
        ("usage", ["500 Wh", "250 Wh"], "kW", [0.5, 0.25], "although --unit says kW"),
        ("kWh", ["500 Wh", "2"], "kWh", [0.5, 2], "no unit were taken as kWh"),
        ("usage", ["0.5 kW·h", "250 W h"], None, [0.5, 0.25], "Wh were converted"),
        ("usage", ["0.5 [kWh]", "Wh 250"], None, [0.5, 0.25], "Wh were converted"),
        ("usage", ["1,500.0 Wh", "0.5 kWh"], None, [1.5, 0.5], "Wh were converted"),
    ],
)
def test_a_cell_keeps_its_own_unit(read, heading, cells, unit, kwh, note):
    found = read(down(f"time,{heading}", cells), "\t", unit=unit)
    assert found.kwh.tolist() == [kwh * 24]
    assert note in " ".join(found.notes)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (down("time,kWh", ["500 Wh", "2"]), "'kWh' have no unit, .* in Wh or kWh. Add --unit"),
        (down("time,Ann", ["500 Wh", "1 kWh", "2"]), "could be in Wh or kWh. Add --unit"),
        (
            down("time,Ann,Bob", ["1 kWh"], ["500"]),
            "If each is a member's import, add --value-column all",
        ),
        (down("time,Ann", ["1 kWh", "1 kWh", "5 mW"]), "line 4: '5 mW' is not a number"),
        (down("time,Ann", ["21.5 °C"]), "no readings were found"),
        (layouts(MIXED, ["0.3 m³"] * 48)["row per day"], "line 3: '0.3 m³' is not a number"),
        (
            [["200,N,E1,E1,E1,,S,kWh,30,"], ["300,20240115", *["5 Wh"] * 48, "A"]],
            "line 2: a reading has a unit",
        ),
    ],
)
def test_doubtful_units_are_refused(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(rows)


@pytest.mark.parametrize("cell", ["21.5 °C", "0.3 m³", "40%", "€0.12", "0.12 €", "230 V", "2 kVAh"])
def test_other_quantities_are_named_and_are_no_home(read, cell):
    rows = down("time,Ann,Bob,Cellar", ["1 kWh"], ["2 kWh"], [cell])
    found = read(rows)
    assert (found.ids, found.total_kwh) == (["Ann", "Bob"], 144)
    assert "Not used: 'Cellar'." in found.notes


def test_measurements_are_no_ids_but_flats_are(read):
    rows = down("time,Home,Shop,Cellar", ["500 Wh"], ["1 kWh"], ["12 °C"])
    assert read([row[::-1] for row in rows]).ids == ["Shop", "Home"]
    rows = [[flat, stamp, "1", "4.6 kW"] for flat in ("1W", "2W") for stamp in STAMPS]
    found = read([["Flat", "time", "kWh", "Contracted power"], *rows])
    assert (found.ids, found.total_kwh) == (["1W", "2W"], 96)


def test_every_unused_column_is_named(read):
    prices = [f"Price {letter}" for letter in "ABCDEFGHIJ"]
    rows = down(",".join(["time", "kWh", *prices]), *[["1"]] * 11)
    assert "'Price I', 'Price J'." in " ".join(read(rows).notes)
    chosen = read(down("time,Ann,Bob", ["1 kWh"], ["2 kWh"]), value_column="Ann")
    assert "Not used: 'Bob'." in chosen.notes


def test_a_column_that_begins_late_is_named(read):
    rows = [[f"2024-01-{day} {clock}", "1", "", ""] for day in (15, 16, 17) for clock in CLOCKS]
    rows[-1][2] = "2"
    found = read([["time", "kWh", "Annex", "Empty"], *rows])
    assert "Not used: 'Annex'." in found.notes
