"""A day's load curves and what they mean for the members, as a person reads them."""

import numpy as np
from rich.console import Console

from commonwatt_lab.cli.tables import new_table
from commonwatt_lab.results import Day
from commonwatt_lab.wording import day_rows, spread_rows

_BARS, _WIDTH = "▁▂▃▄▅▆▇█", 48


def print_day(console: Console, day: Day) -> None:
    periods = len(day.games["incentive"].g)
    console.print(
        f"\n{periods} periods of {day.period_minutes:g} minutes, solved centrally\n", style="bold"
    )
    stretches = {
        name: [float(part.mean()) for part in np.array_split(curve.g, min(periods, _WIDTH))]
        for name, curve in day.games.items()
    }
    highest = max(map(max, stretches.values())) or 1.0
    bars = _BARS if console.encoding.startswith("utf") else "_.-:=+*#"
    for name, loads in stretches.items():
        console.print(f"{name:13}", "".join(bars[round(7 * load / highest)] for load in loads))
    for title, (header, *rows) in (
        ("", day_rows(day)),
        (f"Members under the incentive, against {day.today}", spread_rows(day)),
    ):
        console.print(f"\n{title}\n" if title else "", style="bold")
        table = new_table(*header)
        for row in rows:
            table.add_row(*row)
        console.print(table)
