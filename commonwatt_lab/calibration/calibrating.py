"""A whole `calibrate`: read, fit, and write the scenario with its data."""

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from commonwatt.errors import InputError, located, quoted
from commonwatt.files import as_cell, printable, write_whole, writing_to
from commonwatt.limits import MAX_POPULATION
from commonwatt_lab.calibration.fitting import Assumptions, fit
from commonwatt_lab.calibration.scenario_text import CARS_ASSUMED, LOADS, scenario_text
from commonwatt_lab.days.loads import owners_among
from commonwatt_lab.meters import MeterOptions, Readings, read_meters
from commonwatt_lab.results import RESULT_FORMAT
from commonwatt_lab.wording import counted
from customer_agent.customer import check_id

SCENARIO, GENERATORS = "scenario.toml", "generators.csv"
_METERS_NAMED = 200  # in the scenario's comments; --json has them all


def calibrate(
    meters: Sequence[Path], out: Path, options: MeterOptions, given: Assumptions, overwrite: bool
) -> dict[str, Any]:
    given.check()
    _check_room(meters, out, given.generators, overwrite)
    readings = read_meters(meters, options)
    _check_readings(readings)
    homes, periods = readings.kwh.shape
    fitted = fit(readings.kwh.sum(axis=0), readings.period_minutes / 60, given)
    cars = f"Homes with a car: {owners_among(homes, given.cars):,} of {homes:,}. {CARS_ASSUMED}"
    assumptions = fitted.assumed + [cars] * bool(given.cars)
    names = ", ".join(path.name for path in meters)
    doubts = [f"Left out: {quoted(name)}: {why}" for name, why in readings.left_out.items()]
    doubts += [f"Kept, but check: {quoted(name)}: {why}" for name, why in readings.flagged.items()]
    remarks = [
        f"Calibrated from {names}: {counted(homes, 'home')}, from {readings.first_day}.",
        "Demand is in kWh.",
        *assumptions,
        *readings.notes,
        *doubts[:_METERS_NAMED],
        *[f"And {len(doubts) - _METERS_NAMED:,} more such meters."] * (len(doubts) > _METERS_NAMED),
    ]
    with writing_to(out, InputError):
        out.mkdir(parents=True, exist_ok=True)
        write_whole(out / LOADS, _loads_text(readings))
        if given.generators:
            (out / GENERATORS).write_bytes(given.generators.read_bytes())
        write_whole(out / SCENARIO, scenario_text(readings, fitted, given, remarks))
    return {
        "format": RESULT_FORMAT,
        "scenario": str(out / SCENARIO),
        "customers": homes,
        "periods": periods,
        "period_minutes": readings.period_minutes,
        "first_day": readings.first_day,
        "total_kwh": readings.total_kwh,
        "scenario_kwh": float(readings.kwh.sum()),
        "left_out": readings.left_out,
        "flagged": readings.flagged,
        "notes": readings.notes,
        "assumptions": assumptions,
    }


def _check_room(
    meters: Sequence[Path], out: Path, generators: Path | None, overwrite: bool
) -> None:
    targets = [out / SCENARIO, out / LOADS]
    if generators and generators.resolve() != (out / GENERATORS).resolve():
        targets.append(out / GENERATORS)
    for target in targets:
        if target.resolve() in [each.resolve() for each in meters]:
            raise InputError(
                f"--out: that would replace the meter file {target}. Name another folder."
            )
        if target.exists() and not overwrite:
            raise InputError(f"{target} exists. Name another folder, or add --overwrite.")


def _check_readings(readings: Readings) -> None:
    if readings.kwh.size > MAX_POPULATION:
        raise InputError(
            f"meters times periods are over {MAX_POPULATION:,}, the limit. Use fewer --days."
        )
    if not readings.kwh.any():
        raise InputError("every reading in these days is 0. Choose another --day.")
    for name in readings.ids:
        with located(f"meter {quoted(name)}"):
            check_id(printable(name))


def _loads_text(readings: Readings) -> Iterator[str]:
    periods = readings.kwh.shape[1]
    yield "\ufeff" * (not all(map(str.isascii, readings.ids)))
    yield ",".join(["id", *(f"load_{period + 1}" for period in range(periods))]) + "\n"
    for name, loads in zip(readings.ids, readings.kwh, strict=True):
        cells = [as_cell(name), *(f"{each:.12g}" for each in loads.tolist())]
        csv.writer(text := io.StringIO(), lineterminator="\n").writerow(cells)
        yield text.getvalue()
