"""Draws a report's charts with matplotlib. pages/charts.js says how a chart is described."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from commonwatt.files import printable
from commonwatt_lab.presentation.reports.layout import Card, Chart

_COLOURS = "#0b66a8", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#555555"
_DASHES = "solid", "dotted", "dashdot"
_MOST_LABELS = 20
_STYLE: Any = {
    "text.parse_math": False,  # a label may be a user's text
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.92",
    "legend.frameon": False,
}


class Plot(Figure):
    """A figure that a notebook shows, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=110)
        return picture.getvalue()


def draw(cards: Sequence[Card], note: str) -> Figure:
    """One figure, with axes for each card that has a chart."""
    cards = [card for card in cards if card.chart] or cards[:1]
    columns = len(cards) if len(cards) <= 3 else 2
    rows = -(-len(cards) // columns)
    with rc_context(_STYLE):
        figure = Plot(figsize=(max(6, min(5 * columns, 11)), 3.3 * rows), layout="constrained")
        for number, card in enumerate(cards, start=1):
            axes = figure.add_subplot(rows, columns, number)
            axes.set_title(printable(card.title), loc="left", fontsize=10)
            if card.chart:
                _draw_chart(axes, card.chart)
            else:
                axes.set_axis_off()
                axes.text(0, 0.9, card.note)
        if note:
            figure.supxlabel(note, fontsize=8, color="0.4")
    return figure


def _draw_chart(axes: Axes, chart: Chart) -> None:
    everything = chart["series"]
    categories = list(dict.fromkeys(x for each in everything for x in each["x"]))
    drawn = []
    for index, series in enumerate(everything):
        x, width = series["x"], 0.8 / len(everything)
        if chart.get("categories"):
            offset = (index - (len(everything) - 1) / 2) * width
            x = [categories.index(each) + offset for each in x]
        else:
            width = 0.95 * (x[1] - x[0] if len(x) > 1 else 1)
        drawn.append(_draw_series(axes, series, x, width, index))
    axes.set(xlabel=printable(chart["x"]), ylabel=chart["y"])
    for side, name in (axes.xaxis, "logX"), (axes.yaxis, "logY"):
        if chart.get(name) and side.get_data_interval()[1] > 0:
            axes.set(**{f"{name[-1].lower()}scale": "log"})
            side.set_major_formatter("{x:g}")
            side.set_minor_formatter("")
    if chart.get("categories"):
        axes.set_xticks(range(len(categories)), map(printable, categories))
    elif ticks := chart.get("ticks"):
        axes.set_xticks(ticks, [f"{each:g}" for each in ticks])
    if chart.get("fromZero"):
        axes.set_ylim(bottom=min(axes.dataLim.ymin, 0))
    for x, label in (marks := chart.get("marks", [])):
        axes.axvline(x, color="#8a5300", linestyle="dotted", linewidth=1)
        if len(marks) <= _MOST_LABELS:
            place: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "ha": "right"}
            axes.text(x, 0.02, printable(label), rotation=90, fontsize=7, color="#8a5300", **place)
    if len(drawn) > 1:
        axes.legend(drawn, [printable(each["name"]) for each in everything], fontsize=8)


def _draw_series(
    axes: Axes, series: dict[str, Any], x: Sequence[float], width: float, index: int
) -> Any:
    y, colour = np.array(series["y"], float), _COLOURS[index % len(_COLOURS)]
    bars = series.get("kind") == "bars"
    if "high" in series:
        gaps = [abs(np.array(series[end], float) - y) for end in ("low", "high")]
        ink = "0.1" if bars else colour
        axes.errorbar(x, y, np.nan_to_num(gaps), fmt="none", ecolor=ink, capsize=2)
    if bars:
        return axes.bar(x, y, width, color=colour)
    return axes.plot(
        x,
        y,
        color=colour,
        linewidth=1.4,
        linestyle="dashed" if series.get("dashed") else _DASHES[index // len(_COLOURS) % 3],
        drawstyle="steps-post" if series.get("steps") else "default",
        marker="o" if series.get("kind") == "points" else None,
        markersize=4,
    )[0]
