"""The flags that concern reading, as typed and as checked."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

from commonwatt.errors import InputError, quoted
from commonwatt_lab.calibration.meters.records import DAY

MAX_DAYS = 7
UNITS = {"kWh": 1.0, "Wh": 1e-3, "MWh": 1e3, "kW": 1.0, "W": 1e-3, "MW": 1e3}  # in kWh or kW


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


class MeterSettings:
    """The options, checked before any file is opened."""

    def __init__(self, options: MeterOptions) -> None:
        self.interval = _minutes(options.interval)
        self.day = _day(options.day)
        self.days = _days(options.days)
        self.unit = _choice("--unit", options.unit, UNITS)
        self.date_order = _choice("--date-order", options.date_order, ("dmy", "mdy", "ymd"))
        self.stamps = _choice("--stamps", options.stamps, ("start", "end"))
        mark = _choice("--decimal", options.decimal, ("point", "comma"))
        self.decimal_mark = {"point": ".", "comma": ",", None: None}[mark]
        self.encoding = _encoding(options.encoding)
        self.id_column = options.id_column
        self.time_column = options.time_column
        self.value_column = options.value_column
        self.sheet = options.sheet
        self.channel = options.channel


def _choice(flag: str, text: str | None, choices: Collection[str]) -> str | None:
    if text is None:
        return None
    for choice in choices:
        if choice.lower() == text.strip().lower():
            return choice
    raise InputError(f"{flag}: {quoted(text)} is unknown. Use one of: {', '.join(choices)}.")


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


def _encoding(name: str | None) -> str | None:
    if name is None:
        return None
    with suppress(LookupError, ValueError):
        if "0,1".encode(name).decode(name) == "0,1":
            return name
    raise InputError(f"--encoding: {quoted(name)} is unknown. Use one such as cp1250 or utf-16.")
