"""`commonwatt calibrate`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from commonwatt.errors import quoted
from commonwatt.formatting import counted
from commonwatt.terminal import say
from commonwatt_lab.cli import options
from commonwatt_lab.cli.terminal import print_json, reporting_errors

_METERS_SHOWN = 20


def _reading(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Where the files leave a doubt")


def calibrate(
    meters: Annotated[
        list[Path],
        typer.Argument(
            help="Meter exports: text, a workbook, Green Button or Parquet.", metavar="METERS..."
        ),
    ],
    out: Annotated[Path, typer.Option(help="The folder for scenario.toml.", metavar="DIR")],
    interval: Annotated[
        str | None,
        typer.Option(
            help="Such as 15min: a reading's length if the file has no times, otherwise a period's."
        ),
    ] = None,
    day: Annotated[
        str | None, typer.Option(help="The first day: 1, or a date.", metavar="N|DATE")
    ] = None,
    days: Annotated[
        str | None, typer.Option(help="How many days, 1 to 31 (up to 7).", metavar="N")
    ] = None,
    price: Annotated[
        float | None, typer.Option(help="Today's average cost per kWh (0.15).")
    ] = None,
    elasticity: Annotated[
        float, typer.Option(help="Of the homes' demand; the sign is ignored.")
    ] = -0.27,
    generators: Annotated[
        Path | None,
        typer.Option(
            help="The cost: a table, a MATPOWER case or PyPSA's generators.", metavar="FILE"
        ),
    ] = None,
    scale: Annotated[
        float | None,
        typer.Option(help="The cooperative's share of them (so that its peak is 80%)."),
    ] = None,
    cars: Annotated[
        float, typer.Option(help="Give this share of the homes a synthetic car.")
    ] = 0.0,
    solar: Annotated[
        float, typer.Option(help="Give this share of the homes synthetic solar.")
    ] = 0.0,
    batteries: Annotated[
        float, typer.Option(help="Give this share of the homes a synthetic battery.")
    ] = 0.0,
    export_price: Annotated[
        float | None, typer.Option(help="What the cooperative earns for a kWh of export.")
    ] = None,
    feed_in: Annotated[
        float | None, typer.Option(help="What it pays members for one today (the same).")
    ] = None,
    net_metering: Annotated[
        bool, typer.Option("--net-metering", help="Today, export earns what import costs.")
    ] = False,
    ignore_export: Annotated[
        bool, typer.Option("--ignore-export", help="Do not turn metered export into solar.")
    ] = False,
    today: Annotated[
        str | None,
        typer.Option(help="Today's tariff: flat, time-of-use or average-cost.", metavar="TARIFF"),
    ] = None,
    standing_charge: Annotated[
        float | None, typer.Option(help="Today's, for one home and one day.")
    ] = None,
    baseline_day: Annotated[
        str | None, typer.Option(help="Bill on baselines from this day.", metavar="N|DATE")
    ] = None,
    currency: Annotated[str | None, typer.Option(help="Names the money, such as CHF.")] = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
    layout: Annotated[
        list[str] | None, _reading("A TOML file that describes their layout. May be repeated.")
    ] = None,
    timezone: Annotated[str | None, _reading("The members', such as Europe/Vienna.")] = None,
    unit: Annotated[str | None, _reading("kWh, Wh, MWh, kW, W or MW.")] = None,
    date_order: Annotated[str | None, _reading("dmy, mdy or ymd.")] = None,
    stamps: Annotated[str | None, _reading("Whether a time is a reading's start or end.")] = None,
    id_column: Annotated[
        str | None, _reading("The heading or position of the meters' names, or none.")
    ] = None,
    time_column: Annotated[str | None, _reading("That of the times.")] = None,
    value_column: Annotated[
        str | None, _reading("That of the readings, or all for a column per meter.")
    ] = None,
    decimal: Annotated[str | None, _reading("point or comma.")] = None,
    encoding: Annotated[str | None, _reading("Such as cp1250.")] = None,
    sheet: Annotated[str | None, _reading("The workbook's sheet.")] = None,
    channel: Annotated[str | None, _reading("A NEM12 channel, such as E1.")] = None,
) -> None:
    """Turn meter readings into a scenario in which today's tariff gives what was metered."""
    with reporting_errors(as_json):
        from commonwatt_lab.calibration import calibrating
        from commonwatt_lab.calibration.fitting import Assumptions
        from commonwatt_lab.calibration.meters import MeterOptions

        reading = MeterOptions(
            interval=interval,
            day=day,
            days=days,
            unit=unit,
            date_order=date_order,
            stamps=stamps,
            id_column=id_column,
            time_column=time_column,
            value_column=value_column,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
            channel=channel,
            timezone=timezone,
            layout=layout or (),
        )
        given = Assumptions(
            *(price, elasticity, generators, scale, cars, today, standing_charge, currency),
            solar=solar,
            batteries=batteries,
            export_price=export_price,
            feed_in=feed_in,
            net_metering=net_metering,
            ignore_export=ignore_export,
        )
        done = calibrating.calibrate(meters, out, reading, given, overwrite, baseline_day)
    if as_json:
        print_json(done)
    else:
        _print_calibration(done)


def _print_calibration(done: dict[str, Any]) -> None:
    from commonwatt_lab.calibration.calibrating import understood

    periods = f"{counted(done['periods'], 'period')} of {done['period_minutes']} minutes"
    say(f"{counted(done['customers'], 'home')}, {periods} from {done['first_day']}")
    for line in understood(done, (sys.stdout.encoding or "").lower().startswith("utf")):
        say(line)
    sections = {}
    for title, key in (("Left out", "left_out"), ("Kept, but check", "flagged")):
        named = [f"{quoted(name)}: {why}" for name, why in done[key].items()]
        more = f"and {len(named) - _METERS_SHOWN:,} more; --json names them all"
        sections[title] = named[:_METERS_SHOWN] + [more] * (len(named) > _METERS_SHOWN)
    sections |= {"In reading": done["notes"], "Assumed": done["assumptions"]}
    for title, lines in sections.items():
        for line in ["", title, *(f"- {each}" for each in lines)] if lines else ():
            say(line)
    say("")
    say(f"Next: commonwatt run {done['scenario']} --out runs/day")
