"""Every kind of table reads a number cell in the same way."""

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from commonwatt.errors import InputError
from commonwatt_lab import load_scenario
from commonwatt_lab.calibration.meters import MeterOptions, read_meters
from commonwatt_lab.presentation.reports.recording import read_recording
from commonwatt_lab.scenarios.generators import read_generators
from commonwatt_lab.scenarios.points_csv import read_points
from commonwatt_lab.tabular.numbers import Notation
from commonwatt_lab.tabular.tables import Columns

AMBIGUOUS = "could be a decimal or a number of thousands"


def write(folder, separator, rows):
    lines = (separator.join(f'"{c}"' if separator in c else c for c in row) for row in rows)
    (folder / "table.csv").write_text("\n".join(lines), encoding="utf-8")
    return folder / "table.csv"


def load_customers(folder, separator, rows):
    write(folder, separator, [["id", "valuation", "max"], *rows])
    (folder / "s.toml").write_text('customers_file = "table.csv"\n[utility]\ncost = "g^2 + g"')
    return load_scenario(folder / "s.toml").customers


# The ids and remarks look like numbers of either notation, and must not count as evidence.
def customers(folder, separator, cells):
    rows = [[f"{n}.5", "log(1+q)", cell] for n, cell in enumerate(cells)] + [["0,5", "log(1+q)"]]
    return [each.max for each in load_customers(folder, separator, rows)][:-1]


def points(folder, separator, cells):
    rows = [[str(n), cell, "was 0.5 or 0,5"] for n, cell in enumerate(cells)]
    path = write(folder, separator, [["q", "price", "remark"], *rows])
    return [price for _, price in read_points(path, path.read_text(encoding="utf-8"))]


def population(folder, separator, cells):
    rows = [[f"{n}.5", cell, "0,5", "850"] for n, cell in enumerate(cells)]
    path = write(folder, separator, [["id", "a", "remark", "house"], *rows])
    return Columns(path, None, ["a"]).numbers(1).tolist()


def generators(folder, separator, cells):
    rows = [["0,5", "5", cell, "15.01.2024"] for cell in cells]
    path = write(folder, separator, [["name", "pmax_mw", "c1", "built"], *rows])
    return read_generators({"file": path}).c1.tolist()


def meters(folder, separator, cells, **options):
    padded = cells + ["0"] * (24 - len(cells))
    rows = [[f"15.01.2024 {hour}:00", cell, "0,5"] for hour, cell in enumerate(padded)]
    path = write(folder, separator, [["time", "kWh", "price"], *rows])
    return read_meters([path], MeterOptions(**options)).kwh[0, : len(cells)].tolist()


KINDS = [customers, points, population, generators, meters]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("−0,5", -0.5),
        (",5", 0.5),
        ("+5.", 5),
        ("1,5E3", 1500),
        ("0.130", 0.13),
        ("1234,567", 1234.567),
        ("1 234,567", 1234.567),
        ("1'234.567", 1234.567),
        ("1.234,567", 1234.567),
        ("1\xa0234 567", 1234567),
        ("1,234,567", 1234567),
    ],
)
def test_spellings(cell, value):
    assert Notation(";").number(cell) == value


@pytest.mark.parametrize("cell", ["", ".", "e5", "1.2.3", "1,234,5", "1.234 567", "1_0", "nan"])
def test_what_is_no_number(cell):
    with pytest.raises(InputError, match="is not a number"):
        Notation(";").number(cell)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("separator", "cells", "values"),
    [
        (",", ["1.500", "850"], [1.5, 850]),
        ("\t", ["1.500", "2"], [1.5, 2]),
        (";", ["1,500", "99", "1000"], [1.5, 99, 1000]),
        (";", ["1.500", "0.5"], [1.5, 0.5]),
        (";", ["1,500", "850", "0,5"], [1.5, 850, 0.5]),
        ("|", ["1,500", "1.234,5"], [1.5, 1234.5]),
        (";", ["0.5", "0,25"], [0.5, 0.25]),
    ],
)
def test_the_other_numbers_or_the_separator_decide(tmp_path, kind, separator, cells, values):
    assert kind(tmp_path, separator, cells) == values
    assert kind(tmp_path, separator, cells[::-1]) == values[::-1]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("separator", "cells"),
    [
        (";", ["2", "1.500"]),
        (";", ["850", "1,500"]),
        (",", ["2", "1,500"]),
        ("\t", ["2", "1,500"]),
        (",", ["0.5", "1.500", "0,5"]),
        (";", ["0,5", "1.500"]),
        (",", ["0.5", "1,500"]),
        (";", ["1,500,000", "1,500"]),
        (",", ["1.500.000", "1.500"]),
    ],
)
def test_a_refusal_names_the_line_and_a_remedy_that_works(tmp_path, kind, separator, cells):
    with pytest.raises(InputError, match=rf"table.csv[,:] line 3: .*{AMBIGUOUS}") as refusal:
        kind(tmp_path, separator, cells)
    if kind is meters:
        assert str(refusal.value).endswith("--decimal point or --decimal comma.")
        marks = ["comma", "point"] if "." in cells[1] else ["point", "comma"]
        found = [meters(tmp_path, separator, cells, decimal=mark) for mark in marks]
    else:
        spellings = str(refusal.value).split("Write ")[1].removesuffix(".").split(" or ")
        found = [kind(tmp_path, separator, [cells[0], each, *cells[2:]]) for each in spellings]
    assert [values[1] for values in found] == [1500, 1.5]


CELLS = st.builds(
    lambda value, spelling, marks: format(value, spelling).translate(str.maketrans(",.", marks)),
    st.sampled_from([0.13, 1.5, 12.345, 7, 850, 1500, 20_250.5, 1_500_000]),
    st.sampled_from([".0f", ",.0f", ".3f", ",.3f", ".1f", ".2e"]),
    st.sampled_from([",.", ".,", " ,", "'."]),
).filter(lambda cell: cell != "0")


@pytest.mark.slow
@settings(max_examples=150)
@given(separator=st.sampled_from(",;\t|"), cells=st.lists(CELLS, min_size=2, max_size=4))
def test_all_kinds_of_file_agree_in_any_order(tmp_path_factory, separator, cells):
    folder = tmp_path_factory.mktemp("numbers")

    def outcome(kind, step):
        try:
            return tuple(kind(folder, separator, cells[::step])[::step])
        except InputError as error:
            if AMBIGUOUS not in str(error):
                raise
            return None

    assert len({outcome(kind, step) for kind in KINDS for step in (1, -1)}) == 1


def test_evidence_in_the_last_row_and_period_of_a_population(tmp_path):
    rows = [["a_1", "a_2"], *[["1.500", "2"]] * 3000, ["2", "0,5"]]
    with pytest.raises(InputError, match=AMBIGUOUS):
        Columns(write(tmp_path, ",", rows), None, ["a", "a_1"]).numbers(0)


@pytest.mark.parametrize(
    ("row", "read"),
    [
        (["0.5*q", "1.500"], ("0.5*q", 1.5)),
        (["1.500*q", "0,5"], ("1.500*q", 0.5)),
        (["1,500*q", "0,5"], ("1.500*q", 0.5)),
    ],
)
def test_formulas_beside_numbers(tmp_path, row, read):
    (customer,) = load_customers(tmp_path, ";", [["a", *row]])
    assert (customer.valuation, customer.max) == read


@pytest.mark.parametrize("row", [["0.5*q", "1,500"], ["1,500*q", "0.5"], ["1,500*q", "1,500,000"]])
def test_formulas_at_odds_with_numbers(tmp_path, row):
    with pytest.raises(InputError, match=f"line 2: .*{AMBIGUOUS}"):
        load_customers(tmp_path, ";", [["a", *row]])


@pytest.mark.parametrize("cell", ["", "inf", "1.500"])
def test_the_round_of_a_recorded_event_is_whole(tmp_path, cell):
    (tmp_path / "rounds.csv").write_text("round;g\n1;2\n")
    (tmp_path / "events.csv").write_text(f"round;event;id;detail\n{cell};join;a;\n")
    with pytest.raises(InputError, match="line 2: the round is no whole number"):
        read_recording(tmp_path, "run")


def test_one_column_is_no_semicolon_file(tmp_path):
    path = write(tmp_path, ";", [["Wh"], *[["1,500"]] * 24])
    with pytest.raises(InputError, match=f"line 2: '1,500' {AMBIGUOUS}"):
        read_meters([path], MeterOptions(interval="1h"))


def test_stored_numbers_say_nothing_of_the_text_in_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for cell in ["kWh", "1,500", *[0.25] * 23]:
        book.active.append([cell])
    book.save(path)
    with pytest.raises(InputError, match=f"line 2: '1,500' {AMBIGUOUS}"):
        read_meters([path], MeterOptions(interval="1h"))
    assert read_meters([path], MeterOptions(interval="1h", decimal="comma")).total_kwh == 7.25
