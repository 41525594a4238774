"""The calibrated scenario's file, with comments that say what it assumes."""

import textwrap
from collections.abc import Iterator, Sequence

import tomli_w

from commonwatt.files import printable
from commonwatt_lab.calibration.fitting import Assumptions, Fit
from commonwatt_lab.meters import Readings

LOADS = "loads.csv"
_MOST_PROCESSES, _MOST_CONNECTIONS, _WIDTH = 30, 2000, 100
_CARS = """[[populations.loads]]
name = "car"
share = {share:g}
energy = "uniform(4, 16)"    # kWh, every day
power = 7                    # kW
from = "uniform(17, 21)"     # hours after midnight
until = "uniform(6, 8)"
"""
CARS_ASSUMED = (
    "The cars are synthetic. Each needs 4 to 16 kWh a night at up to 7 kW, from a time between "
    "17:00 and 21:00 until one between 06:00 and 08:00."
)


def scenario_text(readings: Readings, fit: Fit, given: Assumptions, remarks: Sequence[str]) -> str:
    return "\n".join(_lines(readings, fit, given, remarks))


def _lines(
    readings: Readings, fit: Fit, given: Assumptions, remarks: Sequence[str]
) -> Iterator[str]:
    homes, periods = readings.kwh.shape
    for remark in remarks:
        yield from textwrap.wrap(
            printable(remark), _WIDTH, initial_indent="# ", subsequent_indent="#   "
        )
    yield f"\nformat = 1\nperiods = {periods}\nperiod_minutes = {readings.period_minutes}"
    if homes > _MOST_PROCESSES:
        carriers = "hosts" if homes <= _MOST_CONNECTIONS else "aggregators"
        yield f"{carriers} = 2    # processes that carry the homes"
    yield "\n" + tomli_w.dumps({"utility": fit.utility})
    full = "full_price" if fit.full_prices else "price"
    yield '[[populations]]\nname = "home"'
    yield f'file = "{LOADS}"    # load, in kWh: a row for each home, a column for each period'
    drop = f"{full}/abs(elasticity)"
    yield f'valuation = "(price + {drop})*q - {drop}/(2*max(load, 1e-9))*q^2"'
    most = f"load*(1 + abs(elasticity){'*price/full_price' * bool(fit.full_prices)})"
    yield f'max = "{most}"    # where it wants no more, even for free'
    yield f"\n[populations.parameters]\nelasticity = {-abs(given.elasticity)!r}"
    yield "# Today's price in each period. It goes stale if you change the cost: calibrate again."
    yield from _listed("price", fit.prices)
    yield from _listed("full_price", fit.full_prices) if fit.full_prices else ()
    if given.cars:
        yield "\n" + _CARS.format(share=given.cars)
    else:
        yield "\n# To add cars, take the marks off these lines."
        yield textwrap.indent(_CARS.format(share=0.3), "# ")


def _listed(name: str, numbers: Sequence[float]) -> Iterator[str]:
    yield f"{name} = ["
    text = " ".join(f"{each:.12g}," for each in numbers)
    yield from textwrap.wrap(
        text, _WIDTH, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )
    yield "]"
