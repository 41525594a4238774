"""Which meters are unusable or doubtful, and what was repaired in the others."""

from collections import defaultdict

import numpy as np

from commonwatt.expressions.operations import Floats
from commonwatt_lab.meters.records import DAY
from commonwatt_lab.meters.repairs import Grid, clocks_went_forward
from commonwatt_lab.wording import counted, rough, some_of

MOST_KWH_A_DAY = 1000
LEAST_KWH_A_DAY = 0.01
MOST_KW = 100
_NOTABLE_SHARE_FILLED = 0.05
_REPAIRS = {
    "duplicates": "Counted {count} once ({meters}).",
    "conflicts": "Replaced {count} by a later one for the same time ({meters}).",
    "negative": "Set {count} to 0 ({meters}).",
    "gaps": "Filled {count} from neighbouring readings or other days ({meters}).",
    "back": "Clocks went back: the repeated hour holds the mean of both passes ({meters}).",
    "forward": "Clocks went forward: the skipped hour was filled like a gap ({meters}).",
}
_NOUNS = {"duplicates": "duplicate", "negative": "negative reading", "gaps": "missing reading"}


def why_unusable(grid: Grid) -> str | None:
    read, missing = grid.as_read, int(np.isnan(grid.kwh).sum())
    if not len(read):
        return "no readings in these days"
    if 2 * missing > len(grid.kwh):
        return f"mostly missing ({missing:,} of {len(grid.kwh):,} readings)"
    if not read.any():
        return None  # an empty home is still a member
    if 2 * np.sum(read < 0) > len(read) or not np.any(grid.kwh > 0):
        return f"mostly negative ({np.sum(read < 0):,} of {len(read):,} readings)"
    if _only_rises(grid.kwh) and read.min() > 20 * np.ptp(read) / len(read):
        return "a running total, not the energy of each interval"
    return None


def doubts(grid: Grid, kwh: Floats) -> str:
    """`kwh` is the repaired grid."""
    found = []
    daily, peak_kw = kwh.mean() * DAY / grid.minutes, kwh.max() * 60 / grid.minutes
    if daily > MOST_KWH_A_DAY:
        found.append(f"implausibly large ({rough(daily)} kWh a day)")
    elif peak_kw > MOST_KW:
        found.append(f"implausibly large (a peak of {rough(peak_kw)} kW)")
    elif not daily:
        found.append("all zero")
    elif daily < LEAST_KWH_A_DAY:
        found.append(f"implausibly small ({daily:.2g} kWh a day)")
    if _only_rises(grid.kwh):
        found.append("readings only rise, as a running total does")
    if negative := int(np.sum(grid.kwh < 0)):
        found.append(f"{counted(negative, 'negative reading')} set to 0")
    if grid.conflicts:
        found.append(f"{counted(grid.conflicts, 'conflicting duplicate')}, the last one used")
    if (missing := int(np.isnan(grid.kwh).sum())) > _NOTABLE_SHARE_FILLED * len(kwh):
        found.append(f"{missing:,} of {len(kwh):,} readings missing and filled")
    return "; ".join(found)


class RepairLog:
    """Sums up the repairs of all meters, a sentence for each kind."""

    def __init__(self) -> None:
        self._counts: dict[str, dict[str, int]] = defaultdict(dict)

    def add(self, meter: str, grid: Grid, days: range) -> None:
        counts = {
            "duplicates": grid.duplicates,
            "conflicts": grid.conflicts,
            "negative": int(np.sum(grid.kwh < 0)),
            "gaps": int(np.isnan(grid.kwh).sum()),
            "back": grid.clocks_went_back,
            "forward": clocks_went_forward(grid, days),
        }
        for kind, count in counts.items():
            if count:
                self._counts[kind][meter] = count

    def sentences(self) -> list[str]:
        return [
            sentence.format(
                count=counted(sum(meters.values()), _NOUNS.get(kind, "reading")),
                meters=some_of(meters),
            )
            for kind, sentence in _REPAIRS.items()
            if (meters := self._counts[kind])
        ]


def _only_rises(kwh: Floats) -> bool:
    steps = np.diff(kwh[~np.isnan(kwh)])
    return len(steps) >= 12 and bool(steps.min() >= 0 and 4 * np.sum(steps > 0) > len(steps))
