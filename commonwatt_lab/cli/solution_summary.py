"""A solution, as a cooperative's board reads it."""

import numpy as np
from rich.console import Console

from commonwatt.economics.series import mean_price, total_of
from commonwatt.files import printable
from commonwatt.rows import column
from commonwatt_lab.cli.day_summary import print_day
from commonwatt_lab.cli.tables import CUSTOMERS_SHOWN, money_in, new_console, new_table, print_bills
from commonwatt_lab.results import Solution
from commonwatt_lab.wording import counted, figure


def print_solution(solution: Solution) -> None:
    console = new_console()
    _print_equilibria(console, solution)
    if solution.day:
        print_day(console, solution.day)
    _print_waste(console, solution)
    _print_effects(console, solution)
    _print_check(console, solution)
    console.print(f"\nBills under the {solution.incentive_rule} rule", style="bold")
    print_bills(console, solution.incentive)


def _print_equilibria(console: Console, solution: Solution) -> None:
    outcomes = solution.price_taking, solution.strategic, solution.incentive
    table = new_table("", "price-taking", "strategic", "incentive")
    table.add_row("Total demand", *(figure(total_of(each.g)) for each in outcomes))
    table.add_row("Price", *(figure(mean_price(each.g, each.price)) for each in outcomes))
    table.add_row("Surplus", *(money_in(each.surplus, each) for each in outcomes))
    members = counted(len(solution.incentive.customers), "customer")
    console.print(f"Equilibria for {members}\n", style="bold")
    console.print(table)
    demand, efficiency = (
        "undefined" if ratio is None else figure(ratio)
        for ratio in (solution.demand_ratio, solution.efficiency_ratio)
    )
    console.print(f"\nStrategic over optimum: demand ratio {demand}, efficiency ratio {efficiency}")


def _print_waste(console: Console, solution: Solution) -> None:
    comparison, optimum = solution.comparison, solution.incentive
    console.print(
        f"\nWhat today's tariff wastes, with {comparison.today} customers\n", style="bold"
    )
    table = new_table("", "", "of the optimum's")
    for label, amount, whole in (
        ("Over-consumption", comparison.over_consumption, total_of(optimum.g)),
        ("Extra cost of supply", comparison.extra_cost, optimum.cost),
        ("Surplus lost", comparison.lost_surplus, optimum.surplus),
    ):
        share = f"{abs(amount) / whole:.1%}" if whole > 0 else ""
        table.add_row(label, figure(amount, abs(whole)), share)
    console.print(table)


def _print_effects(console: Console, solution: Solution) -> None:
    rules, optimum = solution.comparison.incentives, solution.incentive
    effects = list(rules.values())
    console.print("\nWho gains under each incentive, against today\n", style="bold")
    table = new_table("", *rules)
    table.add_row("Utility is left with", *(money_in(e.utility_balance, optimum) for e in effects))
    table.add_row("Customers gain in all", *(money_in(e.customers_gain, optimum) for e in effects))
    table.add_row("Number who gain", *(f"{each.gainers:,}" for each in effects))
    table.add_row("Number who lose", *(f"{each.losers:,}" for each in effects), end_section=True)
    own = rules[solution.incentive_rule].changes
    ranked = np.argsort(-np.array(column(own, "surplus")), kind="stable").tolist()
    half, hidden = CUSTOMERS_SHOWN // 2, len(own) - CUSTOMERS_SHOWN
    for rank, index in enumerate(ranked if hidden <= 0 else ranked[:half] + ranked[-half:]):
        if rank == half and hidden > 0:
            table.add_row(f"({hidden:,} in between)")
        gains = (money_in(each.changes[index].surplus, optimum) for each in effects)
        table.add_row(printable(own[index].id), *gains)
    console.print(table)
    for reason in solution.comparison.unavailable.values():
        console.print(printable(f"Not shown: {reason}"))


def _print_check(console: Console, solution: Solution) -> None:
    check, optimum = solution.comparison.check, solution.incentive
    console.print("\nCheck of the mechanism\n", style="bold")
    if check.nobody_gains_by_deviating:
        console.print("No customer gains by changing its own demand.")
    else:
        console.print(
            f"FAILED: a customer gains {figure(check.largest_gain)} by changing its demand."
        )
    tempting = money_in(check.largest_gain_without_incentive, optimum)
    console.print(f"Without the incentive, one could gain {tempting} by leaving the optimum.")
    rules = solution.comparison.incentives
    if sound := [n for n, e in rules.items() if not e.worse_than_nothing + e.held_by_minimum]:
        console.print(f"Under {', '.join(sound)}: nobody is worse off than by consuming nothing.")
    for name, effects in rules.items():
        for ids, why in (
            (effects.worse_than_nothing, ""),
            (effects.held_by_minimum, ", which their minimums or loads forbid"),
        ):
            if ids:
                names = printable(", ".join(ids[:CUSTOMERS_SHOWN]))
                more = f" and {len(ids) - CUSTOMERS_SHOWN:,} more" * (len(ids) > CUSTOMERS_SHOWN)
                console.print(f"Under {name}: {names}{more} would rather consume nothing{why}.")
