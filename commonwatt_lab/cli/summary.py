"""A run and a market's status, as a person reads them."""

from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Column, Table

from commonwatt.economics.rules import Game, Policy
from commonwatt.economics.series import mean_price, total_of, turnover
from commonwatt.files import printable
from commonwatt_lab.cli.day_summary import print_day
from commonwatt_lab.cli.tables import (
    CUSTOMERS_SHOWN,
    money_in,
    new_console,
    print_bills,
    print_customers,
)
from commonwatt_lab.results import RunResult
from commonwatt_lab.wording import SIMULATED_NOTE, counted, faulty, figure

_MEMBERS_SHOWN = 60


def print_run(result: RunResult, out: Path | None) -> None:
    console = new_console()
    verdict, colour = ("Converged in", "green") if result.converged else ("Stopped after", "red")
    if result.billed and not result.converged:
        verdict, colour = "At rest, off the equilibrium, after", "yellow"
    console.print(f"{verdict} {counted(result.rounds, 'round')}", style=f"bold {colour}")
    game = _game(result.game, result.incentive_rule)
    members = counted(len(result.customers), "customer")
    policy = f", {result.policy} policy" * (result.policy != Policy.ALL)
    broker = f", broker {result.broker}" * (not result.simulated)
    console.print(f"{members}, {game}, {result.dynamics}{policy}{broker}")
    if result.simulated:
        console.print(SIMULATED_NOTE, style="yellow")
    console.print()
    reference, latency = result.reference, result.latency_ms
    facts = Table.grid(Column(no_wrap=True), Column(justify="right", no_wrap=True), padding=(0, 2))
    facts.add_row(
        "Total demand", figure(total_of(result.g)), f"reference {figure(total_of(reference.g))}"
    )
    facts.add_row("Price", figure(mean_price(result.g, result.price)), "average cost")
    if result.standing_charge:
        facts.add_row(
            "Standing charge", figure(result.standing_charge), "for each, beside the price"
        )
    facts.add_row("Surplus", money_in(result.surplus, result), "valuations less cost")
    for label, surplus, note in (
        ("  with the incentive", reference.surplus_incentive, "the optimum, computed centrally"),
        ("  without, strategic", reference.surplus_strategic, ""),
        ("  without, price-taking", reference.surplus_price_taking, ""),
    ):
        note = note or _loss(surplus, reference.surplus_incentive)
        facts.add_row(label, figure(surplus, abs(reference.surplus_incentive)), note)
    facts.add_row(
        "Utility's balance", money_in(result.utility_balance, result), "payments less cost"
    )
    facts.add_row("Distance to reference", f"{reference.max_error:.1e}", "largest relative error")
    spread = f"median; p95 {latency.p95:.2f} ms, p99 {latency.p99:.2f} ms"
    facts.add_row("Round latency", f"{latency.p50:.2f} ms", spread)
    startup = f"after {result.startup_s:.1f} s of start-up" * (not result.simulated)
    facts.add_row("Time in rounds", f"{result.settle_ms / 1000:,.3f} s", startup)
    facts.add_row("Messages", f"{result.messages:,}", f"{result.bytes:,} bytes of payload")
    if result.retransmissions or result.late or result.duplicates:
        others = f"{result.late:,} reports late, {result.duplicates:,} duplicate"
        facts.add_row("Retransmissions", f"{result.retransmissions:,}", others)
    if (link := result.network).lost:
        facts.add_row("Lost", f"{link.lost / link.sent:.1%}", f"of {link.sent:,} on the links")
    if len(result.customers) > 1 and result.slowest:
        slowest = result.slowest[0]
        share = f"{slowest.rounds / result.rounds:.0%}"
        facts.add_row("Most often slowest", share, f"of rounds: {printable(slowest.id)}")
    if result.departed:
        names = printable(", ".join(result.departed[:CUSTOMERS_SHOWN]))
        facts.add_row("Departed", f"{len(result.departed):,}", names)
    console.print(facts)
    _print_rejected(console, result.rejected)
    if result.day:
        print_day(console, result.day)
    if result.billed:
        print_bills(console, result)
    if out:
        console.print(f"Saved in {printable(str(out))}")


def print_status(status: dict[str, Any]) -> None:
    console, members = new_console(), status["members"]
    console.print(f"Market: {status['state']}, {counted(len(members), 'member')}", style="bold")
    if members:
        more = f", and {len(members) - _MEMBERS_SHOWN:,} more" * (len(members) > _MEMBERS_SHOWN)
        console.print(printable(", ".join(members[:_MEMBERS_SHOWN])) + more)
    if late := status["late"]:
        console.print(f"Late: {printable(', '.join(late[:_MEMBERS_SHOWN]))}")
    _print_rejected(console, status["rejected"])
    if status["failure"]:
        console.print(printable(f"The last negotiation failed: {status['failure']}."))
    if (last := status["last_settlement"]) is None:
        console.print("\nNothing has been settled yet.")
        return
    money = turnover(last["g"], last["price"])
    console.print(f"\nSettlement {last['number']:,}, at {last['time']}", style="bold")
    game = _game(last["game"], last["incentive_rule"])
    console.print(f"{game}, {last['dynamics']}, {counted(last['rounds'], 'round')}")
    facts = Table.grid(Column(), Column(justify="right"), padding=(0, 2))
    facts.add_row("Total demand", figure(total_of(last["g"])))
    facts.add_row("Price", figure(mean_price(last["g"], last["price"])))
    if last.get("standing_charge"):
        facts.add_row("Standing charge", figure(last["standing_charge"]))
    facts.add_row("Utility's balance", figure(last["utility_balance"], money))
    console.print(facts)
    for warning in last.get("warnings", ()):
        console.print(printable(f"Warning: {warning}"), style="yellow")
    print_customers(
        console, last["customers"], ["payment", "incentive"], money, len(last["customers"])
    )


def _print_rejected(console: Console, rejected: dict[str, dict[str, int]]) -> None:
    for name, faults in list(faulty(rejected).items())[:CUSTOMERS_SHOWN]:
        console.print(printable(f"Rejected from {name}: {faults}"))


def _game(game: str, rule: str) -> str:
    return f"{game} game" + f" ({rule} rule)" * (game == Game.INCENTIVE)


def _loss(surplus: float, optimum: float) -> str:
    return f"{1 - surplus / optimum:.2%} less".removeprefix("-") if optimum > 0 else ""
