"""How reading meter files scales: python benchmarks/meters.py [METERS [FOLDER]]

Each layout is written for a week of METERS homes, and of ten times as many. Each file is read in a
process of its own. Time is processor time. Memory is the peak resident size, and how much reading
added to it, since the start-up flatters the first ratio. Linux only.
With FOLDER, the checkout of another version, that reads each larger file too, in three pairs.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from commonwatt_lab.calibration.meters import MeterOptions, read_meters

TIMES = [datetime(2024, 1, 15) + timedelta(minutes=15 * step) for step in range(672)]
STAMPS = [f"{moment:%Y-%m-%d %H:%M}" for moment in TIMES]


def long(kwh):
    yield ["meter", "time", "kWh"]
    for meter, own in enumerate(kwh):
        yield from ([f"M{meter:05}", *pair] for pair in zip(STAMPS, own, strict=True))


def row_per_meter(kwh):
    yield ["id", *(f"V{step + 1}" for step in range(672))]
    yield from ([f"M{meter:05}", *own] for meter, own in enumerate(kwh))


def column_per_meter(kwh):
    yield ["time", *(f"M{meter:05} (kWh)" for meter in range(len(kwh)))]
    yield from zip(STAMPS, *kwh, strict=True)


def row_per_day(kwh):
    yield ["meter", "date", "unit", *(stamp[11:] for stamp in STAMPS[:96])]
    for meter, own in enumerate(kwh):
        for first in range(0, 672, 96):
            yield [f"M{meter:05}", STAMPS[first][:10], "kWh", *own[first : first + 96]]


def nem12(kwh):
    yield [100, "NEM12", 202401220000, "A", "B"]
    for meter, own in enumerate(kwh):
        yield [200, f"M{meter:05}", "E1", "E1", "E1", "", "S", "kWh", 15, ""]
        for first in range(0, 672, 96):
            yield [300, f"{TIMES[first]:%Y%m%d}", *own[first : first + 96], "A"]
    yield [900]


def write(path, rows):
    if path.suffix == ".xlsx":
        import openpyxl

        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
        book.save(path)
    else:
        with path.open("w") as file:
            file.writelines(",".join(map(str, row)) + "\n" for row in rows)


def peak_mib():
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def measure(path, warm_up):
    options = MeterOptions(interval="15min")
    read_meters([Path(warm_up)], options)  # imports what the format needs
    before, start = peak_mib(), time.process_time()
    read_meters([Path(path)], options)
    print(time.process_time() - start, peak_mib(), peak_mib() - before)


def seconds_for(path, warm_up, checkout):
    command = [sys.executable, __file__, path, warm_up]
    return float(
        subprocess.check_output(command, env=os.environ | {"PYTHONPATH": checkout}).split()[0]
    )


def compare(folder, layout, suffix, meters, other):
    paths = [folder / f"{count}{suffix}" for count in (2, meters, 10 * meters)]
    for path in paths:
        kwh = np.random.default_rng(0).gamma(2, 0.1, (int(path.stem), 672)).round(3)
        write(path, layout(kwh.tolist()))
    (time1, peak1, mib1), (time10, peak10, mib10) = (
        map(float, subprocess.check_output([sys.executable, __file__, path, paths[0]]).split())
        for path in paths[1:]
    )
    pairs = [
        [seconds_for(paths[2], paths[0], each) for each in (".", other)]
        for _ in range(3 * bool(other))
    ]
    against = f"{statistics.median(own / theirs for own, theirs in pairs):.2f}" if pairs else ""
    size1, size10 = (path.stat().st_size / 1e6 for path in paths[1:])
    print(
        f"| {layout.__name__.replace('_', ' ')}, {suffix} | {size1:.1f} → {size10:.1f} "
        f"| {time1:.2f} → {time10:.2f} | {time10 / time1:.1f} "
        f"| {peak1:.0f} → {peak10:.0f} | {peak10 / peak1:.1f} "
        f"| {mib1:.1f} → {mib10:.1f} | {mib10 / max(mib1, 0.1):.1f} | {against} |",
        flush=True,
    )


def main(meters=200, other=None):
    print("| Layout | MB | Seconds | Ratio | Peak MiB | Ratio | Added MiB | Ratio | Against it |")
    print("| --- " * 9 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for layout in (long, row_per_meter, column_per_meter, row_per_day, nem12):
            compare(Path(folder), layout, ".csv", int(meters), other)
        compare(Path(folder), row_per_meter, ".xlsx", int(meters) // 3, other)


if __name__ == "__main__":
    if sys.argv[1:] and not sys.argv[1].isdigit():
        measure(*sys.argv[1:])
    else:
        main(*sys.argv[1:])
