"""Repairs, the choice of days, several files, and refusals."""

from datetime import datetime, timedelta

import pytest

from commonwatt.errors import InputError
from commonwatt_lab.calibration.meters import MeterOptions, read_meters


@pytest.fixture
def read(tmp_path):
    def write_and_read(*files, **options):
        paths = [tmp_path / f"file{number}.csv" for number in range(len(files))]
        for path, lines in zip(paths, files, strict=True):
            path.write_bytes(lines if isinstance(lines, bytes) else "\n".join(lines).encode())
        return read_meters(paths, MeterOptions(**options))

    return write_and_read


def rows(values, start="2024-01-15", minutes=60, spelling="%Y-%m-%d %H:%M,"):
    first = datetime.fromisoformat(start)
    times = (first + timedelta(minutes=minutes * step) for step in range(len(values)))
    return [f"{time:{spelling}}{value}" for time, value in zip(times, values, strict=True)]


def export(*arguments, header="time,kWh", **options):
    return [header, *rows(*arguments, **options)]


def wide(**meters):
    header = ",".join(["id", *(f"V{number + 1}" for number in range(24))])
    return [header, *(",".join(map(str, [name, *own])) for name, own in meters.items())]


def says(found, words):
    return any(words in note for note in found.notes)


def test_duplicates_count_once_and_the_last_of_a_conflict_wins(read):
    found = read([*export([1] * 24), *rows([1, 5]), "Total,30"])
    assert found.kwh.tolist() == [[1, 5] + [1] * 22]
    assert found.total_kwh == 28
    assert found.flagged == {"file0": "1 conflicting duplicate, the last one used"}
    assert says(found, "Counted 1 duplicate once")


def test_short_gaps_are_bridged_and_long_ones_follow_other_days(read):
    found = read(export([1, "Null", 3, 7, 8] + [1] * 19 + [2, 2, 2, "?", ""] + [2] * 19))
    assert found.kwh.tolist() == [[1, 2, 3, 7, 8] + [1] * 19 + [2, 2, 2, 7, 8] + [2] * 19]
    assert found.total_kwh == 38 + 44
    assert says(found, "Filled 3 missing readings")


def test_bad_meters_are_named_and_still_count_towards_the_total(read):
    meters = {"dip": [-1] + [1] * 23, "big": [50] * 24, "zero": [0] * 24, "solar": [-1] * 24}
    meters |= {"none": ["?"] * 24, "few": [1] * 11, "dial": range(1000, 1024)}
    found = read(wide(**meters), interval="1h")
    assert found.kwh.tolist() == [[0] + [1] * 23, [50] * 24, [0] * 24]
    assert found.total_kwh == 22 + 1200 - 24 + 11 + 24_276
    assert found.flagged == {
        "dip": "1 negative reading set to 0",
        "big": "implausibly large (1,200 kWh a day)",
        "zero": "all zero",
    }
    assert found.left_out == {
        "solar": "mostly negative (24 of 24 readings)",
        "none": "no readings in these days",
        "few": "mostly missing (13 of 24 readings)",
        "dial": "a running total, not the energy of each interval",
    }


@pytest.mark.parametrize("numbered", [False, True])
def test_clock_changes_keep_24_hours(read, numbered):
    autumn = export([1, 1, 2], "2024-10-27") + rows([4] + [1] * 21, "2024-10-27 02:00")
    spring = export([1, 1], "2024-03-31") + rows([3] * 21, "2024-03-31 03:00")
    if numbered:
        header = "kWh by date," + ",".join(f"H{hour}" for hour in range(1, 26))
        autumn = [header, "2024-10-27,1,1,2,4" + ",1" * 21]
        spring = [header, "2024-03-31,1,1" + ",3" * 21]
    back, forward = read(autumn), read(spring)
    assert (back.kwh.tolist(), back.total_kwh) == ([[1, 1, 3] + [1] * 21], 29)
    assert (forward.kwh.tolist(), forward.total_kwh) == ([[1, 1, 2] + [3] * 21], 65)
    assert says(back, "Clocks went back")
    assert says(forward, "Clocks went forward")
    assert not back.flagged


def test_stamps_at_the_end_of_a_reading(read):
    lines = export([5] + [1] * 23, "2024-01-15 01:00")
    assert read(lines).kwh.tolist() == [[5] + [1] * 23]
    assert read(lines, stamps="start").kwh[0, 1] == 5


def test_a_meter_that_changes_its_interval(read):
    found = read(export([2] * 24, header="time,kW") + rows([4] * 96, "2024-01-16", 15))
    assert (found.period_minutes, found.kwh.tolist()) == (60, [[2] * 24 + [4] * 24])


@pytest.mark.parametrize(
    ("options", "first_day", "days"),
    [
        ({}, "2024-01-16", [1, 2, 3, 4, 5, 6, 7]),
        ({"days": "2"}, "2024-01-16", [1, 2]),
        ({"day": "3"}, "2024-01-17", [2]),
        ({"day": "2024-01-22", "days": "2"}, "2024-01-22", [7, 8]),
    ],
)
def test_choice_of_days(read, options, first_day, days):
    found = read(export([hour // 24 for hour in range(5, 240)], "2024-01-15 05:00"), **options)
    assert (found.first_day, found.kwh[0, ::24].tolist()) == (first_day, days)


def test_a_last_reading_at_midnight_adds_no_day(read):
    assert read(export([1] * 25)).kwh.shape == (1, 24)


def test_several_files(read):
    monday, tuesday = export([1] * 24), export([2] * 24, "2024-01-16")
    assert read(tuesday, monday).kwh.tolist() == [[1] * 24 + [2] * 24]
    assert read(monday, export([3] * 24)).ids == ["file0", "file1"]
    found = read(wide(a=[1] * 24), wide(b=[3] * 24), interval="1h")
    assert found.kwh.tolist() == [[1] * 24, [3] * 24]
    found = read(wide(a=[1] * 24), wide(a=[2] * 24), interval="1h")
    assert found.kwh.tolist() == [[1] * 24 + [2] * 24]


@pytest.mark.parametrize("header", ["kW", "K W", "Leistung [kW]"])
def test_one_column_with_decimal_commas_and_an_empty_line(read, header):
    found = read([header, "", "0,5"] + ["1,500"] * 46, interval="30min")
    assert found.kwh.tolist() == [[0.25, 0.25] + [0.75] * 46]


def test_columns_of_times_in_any_order(read):
    hours = range(23, -1, -1)
    lines = ["id," + ",".join(f"{h}:00" for h in hours), "a," + ",".join(str(h % 5) for h in hours)]
    assert read(lines, unit="kWh").kwh.tolist() == [[hour % 5 for hour in range(24)]]


MIXED = ["nr,time,kWh", *(f"{n},{row}" for n in (1, 2) for row in rows([n] * 24))]
TWO_TIMES = export(rows([1] * 24, "2024-02-20"), header="measured,sent,kWh")
SEMICOLONS = export(["1.500"] * 24, header="time;Wh", spelling="%Y-%m-%d %H:%M;")


@pytest.mark.parametrize(
    ("lines", "given", "flag", "text", "total"),
    [
        (["kW"] + ["2"] * 48, {}, "interval", "30min", 48),
        (export([2] * 48, minutes=30, header="time,value"), {}, "unit", "kw", 48),
        (export([500] * 24, header="time,power"), {}, "unit", "W", 12),
        (export([1] * 24, "2024-02-01", spelling="%d/%m/%Y %H:%M,"), {}, "date_order", "dmy", 24),
        (export(["1,2"] * 24, header="time,Usage kWh,Demand kW"), {}, "value_column", "demand", 48),
        (MIXED, {"value_column": "kWh"}, "id_column", "nr", 72),
        (TWO_TIMES, {}, "time_column", "measured", 24),
        (SEMICOLONS, {}, "decimal", "comma", 36),
        (["Ann,Bob"] + ["1,2"] * 24, {"interval": "1h"}, "value_column", "all", 72),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, lines, given, flag, text, total):
    with pytest.raises(InputError, match="--" + flag.replace("_", "-")):
        read(lines, **given)
    assert read(lines, **given, **{flag: text}).total_kwh == total


DAY = export([1] * 24)


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (b"", {}, "file0.csv: the file is empty"),
        (b"\x89PNG\0\0\0" + b"x" * 99, {}, "not a text file"),
        (b"PK\x03\x04 cut off", {}, "workbook is damaged"),
        ("é".encode() + b"\n\xe9", {}, "line 2.*--encoding"),
        (export([1, 1, "inf"] + [1] * 21), {}, "line 4: 'inf' is not a number"),
        (["kW", "about 2"] + ["1"] * 23, {"interval": "1h"}, "line 2: 'about 2'"),
        ([*DAY[:2], "2024-13-45 01:00,1", *DAY[3:]], {}, "line 3: '2024-13-45 01:00'"),
        ([*DAY, "2024-01-16 00:00,1,5"], {}, "line 26: there are 3 cells"),
        (export([1, '"1'] + [1] * 22), {}, "line 3: .*quotes"),
        ([*DAY, "2024-01-15 10:25,1"], {}, "10:25 does not fit"),
        (export([-1] * 24), {}, "no meter is usable.*mostly negative"),
        (["100,NEM12,,,", "200,N,E1,E1,E1,,S,kWh,30,", "300,20240115,1"], {}, "line 3: .*NEM12"),
        (DAY, {"interval": "15min"}, "multiple of 60min"),
        (DAY, {"interval": "7min"}, "--interval"),
        (DAY, {"day": "2"}, "outside the data"),
        (DAY, {"days": "8"}, "--days"),
        (DAY, {"encoding": "hex"}, "--encoding"),
        (DAY, {"value_column": "watts"}, "no single column is called 'watts'"),
    ],
)
def test_bad_input_is_explained(read, lines, options, message):
    with pytest.raises(InputError, match=message):
        read(lines, **options)


def test_missing_and_oversized_files(tmp_path):
    path = tmp_path / "large.csv"
    with pytest.raises(InputError, match="cannot be read"):
        read_meters([path], MeterOptions())
    with path.open("wb") as file:
        file.truncate(300_000_001)
    with pytest.raises(InputError, match="limit of 300,000,000 bytes"):
        read_meters([path], MeterOptions())
