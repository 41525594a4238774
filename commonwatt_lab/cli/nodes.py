"""`commonwatt utility` and `commonwatt agent`: one node each, against a running broker."""

from typing import Annotated

import typer

from commonwatt_lab.cli import options
from commonwatt_lab.cli.terminal import reporting_errors

BrokerOption = Annotated[
    str,
    typer.Option(envvar="COMMONWATT_BROKER", help="mqtt://USER:PASSWORD@HOST:PORT", metavar="URL"),
]
MarketOption = Annotated[
    str, typer.Option(envvar="COMMONWATT_MARKET", help="Keeps markets on one broker apart.")
]
_LOCAL_BROKER = "mqtt://127.0.0.1:1883"


def utility(
    cost: Annotated[str, typer.Option(help="A convex expression in g.")] = "g^2 + g",
    game: options.GameOption = None,
    incentive: options.IncentiveOption = None,
    dynamics: options.DynamicsOption = None,
    tolerance: options.ToleranceOption = None,
    max_rounds: options.MaxRoundsOption = None,
    customers: Annotated[
        int, typer.Option(min=1, help="Wait for this many before the first negotiation.")
    ] = 1,
    once: Annotated[
        bool, typer.Option("--once", help="Close the market after one negotiation.")
    ] = False,
    broker: BrokerOption = _LOCAL_BROKER,
    market: MarketOption = "main",
) -> None:
    """Be the utility: negotiate whenever customers join or leave."""
    with reporting_errors():
        from commonwatt_lab.cli.standalone import serve_utility

        settings = options.given_settings(
            game=game,
            incentive=incentive,
            dynamics=dynamics,
            tolerance=tolerance,
            max_rounds=max_rounds,
        )
        serve_utility(cost, settings, customers, once, broker, market)


def agent(
    valuation: Annotated[str, typer.Option(help="A concave expression in q.")],
    customer_id: Annotated[
        str | None, typer.Option("--id", help="Any text.", show_default="made up")
    ] = None,
    least: Annotated[float, typer.Option("--min", help="Load that cannot be shed.")] = 0.0,
    most: Annotated[float | None, typer.Option("--max", help="The largest load.")] = None,
    broker: BrokerOption = _LOCAL_BROKER,
    market: MarketOption = "main",
) -> None:
    """Be one customer: join a market, negotiate, and print each bill."""
    with reporting_errors():
        from commonwatt_lab.cli.standalone import serve_agent

        serve_agent(customer_id, valuation, least, most, broker, market)
