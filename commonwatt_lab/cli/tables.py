"""What the summaries share."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table

from commonwatt.economics.series import total_of, turnover
from commonwatt.files import printable
from commonwatt_lab.results import Outcome
from commonwatt_lab.wording import figure

CUSTOMERS_SHOWN = 12


def money_in(amount: float, outcome: Outcome) -> str:
    return figure(amount, turnover(outcome.g, outcome.price))


def print_bills(console: Console, outcome: Outcome) -> None:
    customers = [vars(customer) for customer in outcome.customers[:CUSTOMERS_SHOWN]]
    amounts = ["payment", "incentive", "surplus"]
    print_customers(
        console, customers, amounts, turnover(outcome.g, outcome.price), len(outcome.customers)
    )


def print_customers(
    console: Console, customers: list[dict[str, Any]], amounts: list[str], money: float, count: int
) -> None:
    table = new_table("Customer", "Demand", *map(str.title, amounts))
    for each in customers[:CUSTOMERS_SHOWN]:
        figures = (figure(each[name], money) for name in amounts)
        table.add_row(printable(each["id"]), figure(total_of(each["q"])), *figures)
    console.print()
    console.print(table)
    if (hidden := count - CUSTOMERS_SHOWN) > 0:
        console.print(f"and {hidden:,} more; --json lists them all")


def new_table(first: str, *others: str) -> Table:
    numbers = (Column(name, justify="right", overflow="fold") for name in others)
    names = Column(first, overflow="fold", max_width=30)
    return Table(names, *numbers, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)


def new_console() -> Console:
    return Console(markup=False, emoji=False, highlight=False)  # ids are text, not markup
