"""Draws the two pictures of the concepts page: python docs/pictures/draw.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from commonwatt_lab import solve

HERE = Path(__file__).parent
BLUE, ORANGE, GREEN, GREY = "#0b62a4", "#c4510a", "#17794b", "#555555"
plt.rcParams.update({"font.size": 11, "svg.hashsalt": "commonwatt", "svg.fonttype": "none"})
plt.rcParams["font.sans-serif"] = ["DejaVu Sans", "Verdana", "Arial"]


def save(figure, name):
    figure.savefig(HERE / name, metadata={"Date": None, "Creator": None})


def marginal_value(g):
    """Of both customers together, when g is split so that their marginal values are equal."""
    return 13 - g


def draw_equilibria():
    solution = solve(HERE.parents[1] / "examples/two-customers.toml")
    optimum, taking = solution.incentive.g, solution.price_taking.g
    figure, axes = plt.subplots(figsize=(7.5, 4.4), layout="constrained")
    g = np.array([2, 7.2])
    for y, colour, label, place in [
        (marginal_value(g), BLUE, "marginal value", (2.2, 11.1)),
        (2 * g + 1, ORANGE, "marginal cost, 2g + 1", (4.6, 13.8)),
        (g + 1, GREEN, "price (average cost), g + 1", (3.3, 3.5)),
    ]:
        axes.plot(g, y, color=colour, linewidth=2)
        axes.text(*place, label, color=colour)
    excess = np.array([optimum, taking])
    axes.fill_between(excess, marginal_value(excess), 2 * excess + 1, color=ORANGE, alpha=0.15)
    lost = solution.incentive.surplus - solution.price_taking.surplus
    axes.text(5.3, 9.5, f"lost surplus: {lost:.0f}", ha="center")
    for total, label, offset in [
        (optimum, "optimum", (0, 14)),
        (solution.strategic.g, "strategic", (-6, -20)),
        (taking, "price-taking", (8, -24)),
    ]:
        point = total, marginal_value(total)
        axes.plot(*point, "o", color="black")
        axes.annotate(label, point, offset, textcoords="offset points", ha="center")
    axes.set(xlabel="total demand g", ylabel="money per unit", xlim=g, ylim=(2, 16))
    axes.spines[["top", "right"]].set_visible(False)
    save(figure, "two-customers.svg")


def draw_negotiation():
    """Each step is what the mill sends or gets, and then the dairy. A text alone is a remark."""
    steps = [
        ("hello", "hello", "in"),
        ("welcome", "welcome", "out"),
        ("terms: cost, game, N = 2", "terms", "out"),
        "round 1",
        ("signal: g = 0", "signal: g = 0", "out"),
        ("report: q = 0", "report: q = 0", "in"),
        "round 2",
        ("signal: g = 0", "signal: g = 0", "out"),
        ("report: q = 2.17", "report: q = 1.83", "in"),
        "round 3",
        ("signal: g = 4.00", "signal: g = 4.00", "out"),
        ("report: q = 2.28", "report: q = 1.73", "in"),
        "more rounds, until the reports stop changing",
        "the settlement is written to the journal",
        ("bill: q = 2.5, payment 14", "bill: q = 1.5, payment 5", "out"),
        ("receipt", "receipt", "in"),
    ]
    figure, axes = plt.subplots(figsize=(7.5, 7), layout="constrained")
    box = {"boxstyle": "round,pad=0.35", "facecolor": "#eef2f6", "edgecolor": GREY}
    for x, name in [(-1, "mill"), (0, "utility"), (1, "dairy")]:
        axes.plot([x, x], [0, len(steps) + 0.5], color=GREY, linewidth=1)
        axes.text(x, -0.2, name, ha="center", weight="bold", bbox=box)
    for y, step in enumerate(steps, start=1):
        if isinstance(step, str):
            axes.text(0, y - 0.1, step, ha="center", va="center", size=10, bbox=box)
            continue
        *labels, way = step
        colour = BLUE if way == "out" else ORANGE
        arrow = {"arrowstyle": "->" if way == "out" else "<-", "color": colour}
        for x, label in zip((-1, 1), labels, strict=True):
            axes.annotate("", (x, y), (0, y), arrowprops=arrow)
            axes.text(x / 2, y - 0.15, label, ha="center", color=colour)
    axes.set(xlim=(-1.15, 1.15), ylim=(len(steps) + 0.6, -0.9))
    axes.axis("off")
    save(figure, "negotiation.svg")


draw_equilibria()
draw_negotiation()
