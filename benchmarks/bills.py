"""The incentive rules on realistic markets: python benchmarks/bills.py [rules] [week] [rebate]

`rules` and `week` need the public data, in the folder that COMMONWATT_DATA names.
"""

import logging
import os
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
from measuring import ROOT

from commonwatt.economics.cost import cost_of, supply_text
from commonwatt.economics.rebates import rebate_payments
from commonwatt_lab import calibrate, solve

DATA = Path(os.environ.get("COMMONWATT_DATA") or ROOT.parent / "shared" / "data")
RTS = DATA / "gen_case24_ieee_rts.csv"


def swiss(**keys):
    with tempfile.TemporaryDirectory() as out:
        file = DATA / "swiss_w44_150homes_7days.csv"
        homes = calibrate(file, out=out, interval="15min", cars=0.3, **keys)
        return solve(homes.scenario, gaming=False).summary


def print_rules(name, summary):
    rules = [summary.rules[each] for each in ("surplus", "rebate", "baseline")]
    columns = [[f"{100 * each.utility_balance / summary.after.cost:+z.2f}" for each in rules]]
    for key in "losers", "negative_bills", "rising_bills":
        columns.append([str(getattr(each, key)) for each in rules])
    print("|", name, "|", " | ".join(map(" / ".join, columns)), "|")


def rules():
    for name in "kink", "factory":
        file = ROOT / "examples" / "bills" / f"{name}.toml"
        print_rules(name, solve(file, today="price-taking", gaming=False).summary)
    for today in None, "flat":
        print_rules(f"Swiss, {today}", swiss(day=1, today=today))
        print_rules(f"Swiss on RTS-24, {today}", swiss(day=1, today=today, generators=RTS))
    print_rules(
        "The same, with no standing charge",
        swiss(day=1, today="flat", generators=RTS, standing_charge=0),
    )


def week():
    for day in range(1, 8):
        for before in [None, day - 1][: 1 + (day > 1)]:
            summary = swiss(day=day, today="flat", baseline_day=before)
            own, surplus = summary.rules["baseline"], summary.rules["surplus"]
            groups = {name: each.losers for name, each in own.groups.items()}
            print(
                f"day {day}, baselines of day {before or day}: cost {summary.after.cost:.2f}, "
                f"balance {own.utility_balance:+.2f}, {own.losers} lose {groups}, at most "
                f"{own.largest_loss:.2f}; surplus: {surplus.losers}, {surplus.largest_loss:.2f}"
            )


def rebate():
    def seconds(cost, count):
        q = np.random.default_rng(0).lognormal(0, 1, count) / count
        return min(
            timeit.repeat(
                lambda: rebate_payments(cost, q), timer=time.process_time, number=1, repeat=3
            )
        )

    steps = [(at / 16, 1.0 + at) for at in range(33)]
    for name, text, counts in (
        ("quadratic", "g^2 + g", (10**5, 10**6)),
        ("32 generators", supply_text(0.0, steps), (10**5, 10**6)),
        ("cubic", "g^3 + g", (10**3, 10**4)),
    ):
        few, many = (seconds(cost_of(text), count) for count in counts)
        print(f"{name}, N = {counts}: {few:.3f} s and {many:.3f} s, {many / few:.1f} times")


logging.disable()
for part in sys.argv[1:] or ("rules", "week", "rebate"):
    {"rules": rules, "week": week, "rebate": rebate}[part]()
