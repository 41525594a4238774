"""The flags that concern reading, as typed and as checked."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

from commonwatt.errors import InputError, located, quoted
from commonwatt_lab.calibration.meters.layout import CHECKS, Layout, load_layout
from commonwatt_lab.calibration.meters.records import DAY

USUAL_DAYS, MAX_DAYS = 7, 31
_COLUMN_KEYS = {"id_column": "meter", "time_column": "time", "value_column": "values"}
_KEYS = "unit", "date_order", "stamps", "decimal", "encoding", "sheet", "timezone"


@dataclass(frozen=True)
class MeterOptions:
    """Each field is the text of the flag of the same name, or None."""

    interval: str | None = None
    day: str | None = None
    days: str | None = None
    unit: str | None = None
    date_order: str | None = None
    id_column: str | None = None
    time_column: str | None = None
    value_column: str | None = None
    encoding: str | None = None
    stamps: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    channel: str | None = None
    timezone: str | None = None
    layout: Sequence[str | Path] = ()


class MeterSettings:
    """The options, checked before any meter file is opened."""

    def __init__(self, options: MeterOptions) -> None:
        self.interval = _minutes(options.interval)
        self.day = _day(options.day)
        self.days = _days(options.days)
        self.channel = options.channel
        self._keys = {}
        for flag, key in (_COLUMN_KEYS | {key: key for key in _KEYS}).items():
            if (text := getattr(options, flag)) is not None:
                with located(f"--{flag.replace('_', '-')}"):
                    self._keys[key] = CHECKS[key](text)
        with located("--layout"):
            self.layouts = list(map(load_layout, options.layout))

    def over(self, layout: Layout) -> Layout:
        """The layout, with the flags in place of its own keys."""
        if "values" in self._keys and not layout.channel:
            layout = replace(layout, imports=None)
        if "meter" in self._keys:
            layout = replace(layout, meter_title=None)
        return replace(layout, **self._keys)


def _minutes(text: str | None) -> int | None:
    if text is None:
        return None
    if match := re.fullmatch(r"([0-9]{1,4}) ?(m|mins?|minutes?|h|hours?)", text.strip().lower()):
        minutes = int(match[1]) * (60 if match[2].startswith("h") else 1)
        if minutes and DAY % minutes == 0:
            return minutes
    raise InputError(
        f"--interval: {quoted(text)} is not a length that divides a day. "
        "Use one such as 15min, 30min or 1h."
    )


def _day(text: str | None) -> int | date | None:
    if text is None:
        return None
    if re.fullmatch(r"[0-9]{1,5}", text.strip()) and int(text):
        return int(text)
    with suppress(ValueError):
        return date.fromisoformat(text.strip())
    raise InputError(
        f"--day: {quoted(text)} is not a day. Use 1 for the first day in the data, "
        "or a date such as 2024-01-31."
    )


def _days(text: str | None) -> int | None:
    if text is None:
        return None
    if re.fullmatch(r"[0-9]{1,5}", text.strip()) and 1 <= int(text) <= MAX_DAYS:
        return int(text)
    raise InputError(f"--days: {quoted(text)} is out of range. Use 1 to {MAX_DAYS}.")
