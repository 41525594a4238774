"""Results as a person reads them."""

from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table

from commonwatt.economics.rules import Game
from commonwatt_lab.cli.terminal import counted, figure, printable
from commonwatt_lab.results import Outcome, RunResult, Solution

_CUSTOMERS_SHOWN, _MEMBERS_SHOWN = 12, 60


def print_run(result: RunResult, out: Path | None) -> None:
    console = _console()
    verdict, colour = ("Converged in", "green") if result.converged else ("Stopped after", "red")
    console.print(f"{verdict} {counted(result.rounds, 'round')}", style=f"bold {colour}")
    game = f"{result.game} game"
    if result.game == Game.INCENTIVE:
        game += f" ({result.incentive_rule} rule)"
    members = counted(len(result.customers), "customer")
    console.print(f"{members}, {game}, {result.dynamics}, broker {result.broker}\n")
    reference, latency = result.reference, result.latency_ms
    facts = Table.grid(Column(no_wrap=True), Column(justify="right", no_wrap=True), padding=(0, 2))
    facts.add_row("Total demand", figure(result.g), f"reference {figure(reference.g)}")
    facts.add_row("Price", figure(result.price), "average cost")
    facts.add_row("Surplus", _money(result.surplus, result), "valuations less cost")
    for label, surplus, note in (
        ("  with the incentive", reference.surplus_incentive, "the optimum, computed centrally"),
        ("  without, strategic", reference.surplus_strategic, ""),
        ("  without, price-taking", reference.surplus_price_taking, ""),
    ):
        note = note or _loss(surplus, reference.surplus_incentive)
        facts.add_row(label, _money(surplus, result), note)
    facts.add_row("Utility's balance", _money(result.utility_balance, result), "payments less cost")
    facts.add_row("Distance to reference", f"{reference.max_error:.1e}", "largest relative error")
    spread = f"median; p95 {latency.p95:.2f} ms, p99 {latency.p99:.2f} ms"
    facts.add_row("Round latency", f"{latency.p50:.2f} ms", spread)
    facts.add_row("Messages", f"{result.messages:,}", f"after {result.startup_s:.1f} s of start-up")
    if result.departed:
        names = printable(", ".join(result.departed[:_CUSTOMERS_SHOWN]))
        facts.add_row("Departed", f"{len(result.departed):,}", names)
    console.print(facts)
    if result.converged:
        _print_bills(console, result)
    if out:
        console.print(f"Saved in {printable(str(out))}")


def print_solution(solution: Solution) -> None:
    console = _console()
    outcomes = solution.price_taking, solution.strategic, solution.incentive
    table = _table("", "price-taking", "strategic", f"incentive ({solution.incentive_rule})")
    table.add_row("Total demand", *(figure(each.g) for each in outcomes))
    table.add_row("Price", *(figure(each.price) for each in outcomes))
    table.add_row("Surplus", *(_money(each.surplus, each) for each in outcomes))
    table.add_row("Utility's balance", *(_money(each.utility_balance, each) for each in outcomes))
    members = counted(len(solution.incentive.customers), "customer")
    console.print(f"Equilibria for {members}\n", style="bold")
    console.print(table)
    console.print("\nStrategic customers, against the optimum:")
    for label, ratio in (
        ("demand ratio", solution.demand_ratio),
        ("efficiency ratio", solution.efficiency_ratio),
    ):
        console.print(f"  {label:17}{'undefined' if ratio is None else figure(ratio)}")
    console.print("\nBills with the incentive", style="bold")
    _print_bills(console, solution.incentive)


def print_status(status: dict[str, Any]) -> None:
    console, members = _console(), status["members"]
    console.print(f"Market: {status['state']}, {counted(len(members), 'member')}", style="bold")
    if members:
        more = f", and {len(members) - _MEMBERS_SHOWN:,} more" * (len(members) > _MEMBERS_SHOWN)
        console.print(printable(", ".join(members[:_MEMBERS_SHOWN])) + more)
    if status["failure"]:
        console.print(printable(f"The last negotiation failed: {status['failure']}."))
    if (last := status["last_settlement"]) is None:
        console.print("\nNothing has been settled yet.")
        return
    money = last["g"] * last["price"]
    console.print(f"\nSettlement {last['number']:,}, at {last['time']}", style="bold")
    console.print(f"{last['game']} game, {last['dynamics']}, {counted(last['rounds'], 'round')}")
    facts = Table.grid(Column(), Column(justify="right"), padding=(0, 2))
    facts.add_row("Total demand", figure(last["g"]))
    facts.add_row("Price", figure(last["price"]))
    facts.add_row("Utility's balance", figure(last["utility_balance"], money))
    console.print(facts)
    _print_customers(console, last["customers"], ["payment", "incentive"], money)


def _money(amount: float, outcome: Outcome) -> str:
    return figure(amount, outcome.g * outcome.price)


def _loss(surplus: float, optimum: float) -> str:
    return f"{1 - surplus / optimum:.2%} less".removeprefix("-") if optimum > 0 else ""


def _print_bills(console: Console, outcome: Outcome) -> None:
    customers = [vars(customer) for customer in outcome.customers]
    amounts = ["payment", "incentive", "surplus"]
    _print_customers(console, customers, amounts, outcome.g * outcome.price)


def _print_customers(
    console: Console, customers: list[dict[str, Any]], amounts: list[str], money: float
) -> None:
    table = _table("Customer", "Demand", *map(str.title, amounts))
    for each in customers[:_CUSTOMERS_SHOWN]:
        figures = (figure(each[name], money) for name in amounts)
        table.add_row(printable(each["id"]), figure(each["q"]), *figures)
    console.print()
    console.print(table)
    if (hidden := len(customers) - _CUSTOMERS_SHOWN) > 0:
        console.print(f"and {hidden:,} more; --json lists them all")


def _table(first: str, *others: str) -> Table:
    numbers = (Column(name, justify="right", overflow="fold") for name in others)
    names = Column(first, overflow="fold", max_width=30)
    return Table(names, *numbers, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)


def _console() -> Console:
    return Console(markup=False, emoji=False, highlight=False)  # ids are text, not markup
