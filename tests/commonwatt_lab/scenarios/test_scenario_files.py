import codecs

import pytest
from support import ROOT

from commonwatt import InputError
from commonwatt_lab import Customer, Scenario, load_scenario

TOML = """\
game = "strategic"
customers_file = "more.csv"

[utility]
cost = "g^2 + g"

[[customers]]
id = "café"
valuation = "12*log(1+q)"
min = 0.1
"""
CSV = 'id,valuation,min,max\nMüller,2.5*q - 0.25*q^2,,1.5\n007,"min(1.5*q, 2)",0.5,\n'
EXPECTED = Scenario(
    game="strategic",
    cost="g^2 + g",
    customers=[
        Customer("café", "12*log(1+q)", min=0.1),
        Customer("Müller", "2.5*q - 0.25*q^2", max=1.5),
        Customer("007", "min(1.5*q, 2)", min=0.5),
    ],
)


@pytest.fixture
def load(tmp_path):
    def load_texts(toml=TOML, csv=CSV, encode=str.encode):
        (tmp_path / "scenario.toml").write_bytes(encode(toml))
        (tmp_path / "more.csv").write_bytes(encode(csv))
        return load_scenario(tmp_path / "scenario.toml")

    return load_texts


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_endings_read_alike(load, encoding, ending):
    assert load(encode=lambda text: text.replace("\n", ending).encode(encoding)) == EXPECTED


def test_guessed_code_page_is_reported(load, caplog):
    load(encode=lambda text: text.encode("cp1252"))
    assert "more.csv, line 2: not UTF-8, so read as Windows-1252" in caplog.text


def test_declared_code_page_applies_to_both_files(load, caplog):
    toml = 'encoding = "cp1251"\n' + TOML.replace("café", "кафе")
    scenario = load(toml, CSV.replace("Müller", "Иванов"), lambda text: text.encode("cp1251"))
    assert [each.id for each in scenario.customers] == ["кафе", "Иванов", "007"]
    assert not caplog.text


def test_damaged_utf8_is_not_taken_for_a_code_page(load):
    with pytest.raises(InputError, match="line 11: the text cannot be decoded"):
        load(encode=lambda text: text.encode() + b"# \xe9")


def test_unrelated_column_is_left_out_with_a_note(load, caplog):
    assert load(csv=CSV.replace("max\n", "max,Remarks\n").replace("1.5\n", "1.5,new\n")) == EXPECTED
    assert "not used: column 'remarks'" in caplog.text


@pytest.mark.parametrize(
    "csv",
    [
        "id;valuation;min;max\nMüller;2,5*q - 0,25*q^2;;1,5\n007;min(1,5*q, 2);0,5;\n",
        "id\tvaluation\tmin\tmax\nMüller\t2,5*q - 0,25*q^2\t\t1,500\n007\tmin(1,5*q, 2)\t0,5\n",
        'id,valuation,min,max\nMüller,"2,5*q - 0,25*q^2",,"1,5"\n007,"min(1,5*q, 2)","0,5",\n',
        CSV.replace("id,valuation,min,max", " ID , Valuation,MIN,Max "),
        "Members; spring, by id,,,\n\n" + CSV,
        "sep=,\n" + CSV,
        "id;valuation;min;max\nMüller;2.5*q - 0.25*q^2;;1,5\n007;min(1.5*q, 2);0,5;\n",
        CSV.replace("max\n", "max,tax,pin\n"),
        CSV.replace("\n", "\n\n,,,\n"),
        CSV.replace("\n", ",,\n"),
        CSV.replace('007,"', '007, "'),
        'max,min,valuation,id\n1.5,,2.5*q - 0.25*q^2,Müller\n,5E-1,"min(1.5*q, 2)",007',
    ],
)
def test_csv_dialects_read_alike(load, csv):
    assert load(csv=csv) == EXPECTED


@pytest.mark.parametrize(
    ("cell", "meaning"),
    [
        ("min(q*2,5)", "min(q*2,5)"),
        ("min(2*q,0.5)", "min(2*q,0.5)"),
        ("0,5*min(q,3)", "0.5*min(q,3)"),
        ('"min(2,5*q;3,5)"', "min(2.5*q;3.5)"),
        ("min(log(1,5+q),2)", "min(log(1.5+q),2)"),
    ],
)
def test_decimal_commas_are_told_from_argument_commas(load, cell, meaning):
    assert load(csv=f"id;valuation\na;{cell}").customers[1].valuation == meaning


@pytest.mark.parametrize("cell", ["1.234,5", "1 234,5", "1'234.5", "1,234.5"])
def test_thousands_separators(load, cell):
    assert load(csv=f"id;valuation;max\na;q;{cell}").customers[1].max == 1234.5


@pytest.mark.parametrize(
    ("csv", "message"),
    [
        ("id,valuation,maks\na,q,1", "more.csv, line 1: unknown column 'maks'.*'max'"),
        ("id,valuation,Maximum (kW)\na,q,1", "Did you mean 'max'"),
        ("id,min\na,1", "'valuation' is missing"),
        ("id,valuation,ID\na,q,b", "stands twice"),
        ("a,q\nb,q", "no header row"),
        ("", "no header row"),
        ("id,valuation\n\na,q\nb,q^2", "more.csv, line 4: valuation: 'q.2' is not concave"),
        ("id,valuation\ncafé,q", "line 2: duplicate id 'café', first used at .*toml, line 8"),
        ("id,valuation\n,q", "line 2: the id is empty"),
        ("id,valuation,max\na,q,lots", "line 2: max: 'lots' is not a number"),
        ("id,valuation,max\na,q,nan", "not a number"),
        ("id,valuation,max\na,min(q,3),", "Put quotes around"),
        ("id,valuation,max\na,q,1,5", "Put quotes around"),
        ('id,valuation\n"a,q\nb,q', "line 2: a quote is never closed"),
        ('id,valuation,max\na,q,"1,500"', "decimal or a number of thousands"),
        ("id;valuation;max\na;0,5*q;1.500", "decimal or a number of thousands"),
        ("id;valuation\na;1.500*log(1+q)\nb;2,5*q", "decimal or a number of thousands"),
        ("id;valuation\na;1,500*log(1+q)\nb;2.5*q", "decimal or a number of thousands"),
        ("id;valuation\na;min(3*q+1,2*q+2, 9)", "could be a decimal comma"),
        ("id;valuation\na;min(3*q,2,5)", "could be a decimal comma"),
        ("id,valuation\na," + "q" * 200_000, "line 2: a cell runs on"),
        ("id,valuation\n" + "a,q\n" * 100_001, "more than 100,000 customers"),
        ("PK\x03\x04", "workbook.*Save it as CSV"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_csv_is_explained(load, csv, message):
    with pytest.raises(InputError, match=message):
        load(csv=csv)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("game", "gmae", "scenario.toml, line 1: unknown key 'gmae'. Did you mean 'game'"),
        ("strategic", "stratgic", "line 1: game: 'stratgic' .* Did you mean 'strategic'"),
        ("cost", "costs", "line 5: unknown key 'costs'"),
        ("valuation", "valuaton", "line 9: unknown key 'valuaton'"),
        ("min = 0.1", 'dynamics = "probe"', "line 10: .* Move it to the top"),
        ("min = 0.1", 'min = "0.1"', "line 10: customer 'café': min: expected a number"),
        ("min = 0.1", "min = true", "expected a number"),
        ("min = 0.1", "min = 0,1", "line 10: not valid TOML.*decimals with a point"),
        ("min = 0.1", "min = 1" + "0" * 400, "too large"),
        ("min = 0.1", "min = 1" + "0" * 5000, "too many digits"),
        ("min = 0.1", "min = " + "[" * 5000, "nest too deeply"),
        ("min = 0.1", "a." * 50_000 + "a = 1", "nest too deeply"),
        ("log", "lgo", "line 9: customer 'café': valuation: unknown function 'lgo'"),
        ("g^2 + g", "sqrt(g)", r"line 5: cost: 'sqrt\(g\)' is not convex"),
        ('"g^2 + g"', "g^2 + g", "line 5: not valid TOML.*quotes"),
        ('"café"', "“café”", "straight quotes"),
        ("[[customers]]", "[customers]", "double brackets"),
        ('[utility]\ncost = "g^2 + g"', "", "the cost is missing"),
        ("more.csv", "gone.csv", "line 2: customers_file: .*gone.csv: cannot be read"),
        ('game = "strategic"', "tolerance = 0", "tolerance: 0 is out of range"),
        ('game = "strategic"', "max_rounds = 2.5", "whole number"),
        ('game = "strategic"', 'encoding = "rot13"', "not a code page"),
        ('game = "strategic"', "format = 2", "upgrade commonwatt"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_toml_is_explained(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(toml=TOML.replace(old, new))


def test_all_faults_are_listed_together(load):
    with pytest.raises(InputError) as raised:
        load(TOML.replace("game", "gmae").replace("log", "lgo"), CSV.replace("0.5", "half"))
    assert len(raised.value.problems) == 3


def test_a_flood_of_faults_is_cut_short(load):
    with pytest.raises(InputError, match="there are more problems") as raised:
        load(csv="id,valuation\n" + "a,x\n" * 5000)
    assert len(raised.value.problems) == 21


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"#" * 20_000_001, "larger than the limit"), (codecs.BOM_UTF16_LE + b"a", "be decoded")],
    ids=["huge", "cut short"],
)
def test_unreadable_file_is_explained(tmp_path, content, message):
    (tmp_path / "s.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_scenario(tmp_path / "s.toml")


def test_format_1_opens_whole():
    """The stored files must never be edited: they stand for what users have saved."""
    assert load_scenario(ROOT / "tests/stored/scenario-1/scenario.toml") == Scenario(
        game="strategic",
        incentive="deficit",
        dynamics="probe",
        logit_noise=0.05,
        tolerance=1e-9,
        max_rounds=500,
        seed=3,
        cost="g^2 + g",
        customers=[
            Customer("bakery", "12*log(1+q)", min=0.1, max=5),
            Customer("customer-2", "0"),
            Customer("mill", "9*q", min=0.5, max=2),
        ],
    )
