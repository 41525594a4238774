"""Computes everything, and writes each figure as PNG and PDF beside its CSV."""

import csv
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from commonwatt.errors import InputError, located
from commonwatt.files import writing_to
from commonwatt_lab.brokers.programs import choose_broker
from commonwatt_lab.paper import data, figures
from commonwatt_lab.paper.properties import properties

NAMES = ("demand-ratio", "efficiency-ratio", "customer-surplus", "properties")


def write_paper(
    folder: Path, broker: str | None, overwrite: bool, show: Callable[[str], None]
) -> None:
    """With a `broker`, points from real runs are added to the curves."""
    with writing_to(folder, InputError):
        if not overwrite and any(any(folder.glob(f"{name}.*")) for name in NAMES):
            raise InputError(f"{folder} already holds figures. Name another, or add --overwrite.")
        if broker:
            with located("--broker"):
                choose_broker(broker)
        folder.mkdir(parents=True, exist_ok=True)

    def counting(task: str, sizes: Iterable[int]) -> Iterator[int]:
        for count in sizes:
            show(f"{task}: N = {count}")
            yield count

    mqtt, mqtt_sizes = partial(data.over_mqtt, broker or ""), data.MQTT_SIZES if broker else ()
    ratios = data.ratios(data.centrally, counting("solving Example 1", data.SIZES))
    surpluses = data.surpluses(data.centrally, counting("solving Example 2", data.SIZES))
    ratios_run = data.ratios(mqtt, counting("running Example 1 over MQTT", mqtt_sizes))
    surpluses_run = data.surpluses(mqtt, counting("running Example 2 over MQTT", mqtt_sizes))
    show("drawing")
    table = properties()
    with rc_context(figures.STYLE), writing_to(folder):
        for name, draw, curve, points, columns in (
            (NAMES[0], figures.demand_ratio, ratios, ratios_run, ["n", "demand_ratio"]),
            (NAMES[1], figures.efficiency_ratio, ratios, ratios_run, ["n", "efficiency_ratio"]),
            (NAMES[2], figures.customer_surplus, surpluses, surpluses_run, list(surpluses[0])),
        ):
            rows = [{**row, "source": "solver"} for row in curve]
            rows += [{**row, "source": "mqtt"} for row in points]
            _save(folder / name, draw(curve, points), rows, [*columns, "source"])
        _save(folder / NAMES[3], figures.properties_table(table), table, list(table[0]))


def _save(
    stem: Path, figure: Figure, rows: Sequence[Mapping[str, object]], columns: list[str]
) -> None:
    figure.savefig(stem.with_suffix(".png"))
    figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
    # Spreadsheets need the byte-order mark to read the signs ≤ and ≥.
    encoding = "utf-8-sig" if "sign" in columns else "utf-8"
    with stem.with_suffix(".csv").open("w", encoding=encoding, newline="") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
