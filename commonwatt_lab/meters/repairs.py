"""Puts one meter's readings on an even grid, settling duplicates and filling gaps."""

import math
from dataclasses import dataclass

import numpy as np

from commonwatt.expressions.operations import Floats
from commonwatt_lab.meters import clock_changes
from commonwatt_lab.meters.records import DAY, Series

_SHORT_GAP_MINUTES = 60


@dataclass(frozen=True)
class Grid:
    kwh: Floats  # NaN in the gaps
    minutes: int
    as_read: Floats  # every reading that counts towards the total
    duplicates: int  # that repeat a reading
    conflicts: int  # that differ from it
    clocks_went_back: bool


def lay_out(meter: list[Series], days: range) -> Grid:
    minutes = math.gcd(*(series.minutes for series in meter if len(series.kwh))) or DAY
    size = len(days) * DAY // minutes
    all_slots, all_values = [], []
    for series in meter:
        offsets = series.starts - days.start * DAY
        used = (offsets >= 0) & (offsets < len(days) * DAY) & ~np.isnan(series.kwh)
        first_slots = offsets[used] // minutes
        if series.second_pass is not None:  # a grid of its own, since these are no duplicates
            first_slots += size * series.second_pass[used]
        parts = max(series.minutes // minutes, 1)
        all_slots.append(np.add.outer(first_slots, np.arange(parts)).ravel())
        all_values.append(np.repeat(series.kwh[used] / parts, parts))
    slots = np.concatenate(all_slots)
    order = np.argsort(slots, kind="stable")
    slots, values = slots[order], np.concatenate(all_values)[order]

    # The last of several readings wins, because corrections come later.
    is_last = np.diff(slots, append=-1) != 0
    earlier = np.flatnonzero(~is_last)
    conflicts = int(np.sum(np.abs(values[earlier] - values[earlier + 1]) > 1e-9))
    passes = np.full(2 * size, np.nan)
    passes[slots[is_last]] = values[is_last]
    first, second = passes[:size], passes[size:]
    kwh = (np.where(np.isnan(first), second, first) + np.where(np.isnan(second), first, second)) / 2
    went_back = bool(np.any(slots >= size))
    return Grid(kwh, minutes, values[is_last], len(earlier) - conflicts, conflicts, went_back)


def clocks_went_forward(grid: Grid, days: range) -> bool:
    for day, readings in zip(days, grid.kwh.reshape(len(days), -1), strict=True):
        if clock_changes.may_go_forward(day):
            gap = np.flatnonzero(np.isnan(readings[: 240 // grid.minutes]))
            if len(gap) * grid.minutes == 60 and gap[-1] - gap[0] == len(gap) - 1:
                return True
    return False


def repaired(grid: Grid) -> Floats:
    """Negative readings become 0. Short gaps are bridged, and long ones follow the other days."""
    kwh = np.maximum(grid.kwh, 0)
    missing = np.isnan(kwh)
    if not missing.any():
        return kwh
    known, gaps = np.flatnonzero(~missing), np.flatnonzero(missing)
    edges = np.concatenate([[-1], known, [len(kwh)]])
    after = np.searchsorted(edges, gaps)
    is_long = (edges[after] - edges[after - 1] - 1) * grid.minutes > _SHORT_GAP_MINUTES

    per_day = DAY // grid.minutes
    counts = (~missing).reshape(-1, per_day).sum(axis=0)[gaps % per_day]
    sums = np.nansum(kwh.reshape(-1, per_day), axis=0)[gaps % per_day]
    bridged = np.interp(gaps, known, kwh[known])
    kwh[gaps] = np.where(is_long & (counts > 0), sums / np.maximum(counts, 1), bridged)
    return kwh
