"""Time stamps: a date, a time of day, or both."""

import re
from array import array
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from commonwatt.errors import InputError, quoted
from commonwatt_lab.meters.dates import possible_days, settle_days
from commonwatt_lab.meters.records import DAY, Ints, Note

_CLOCK = re.compile(
    r"(?:(?P<date>.+?)(?:[t_]|,?\s+))??"
    r"(?P<hour>[0-9]{1,2})(?(date)[:h.]|[:h])(?P<minute>[0-5][0-9])"
    r"(?:[:.](?P<second>[0-5][0-9](?:[.,][0-9]+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?\s*"
    r"(?P<zone>z|utc|gmt|[a-z]{1,3}t)?\s*(?P<offset>[-+–][0-9]{1,2}(?::?[0-9]{2})?)?"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:t?(\d\d)(\d\d)(\d\d)?(z)?)?", re.ASCII)


class Stamp(NamedTuple):
    date: str  # as written, or empty
    second: int | None  # of the day
    utc: bool = False


def split_stamp(cell: str, numbers_too: bool = False) -> Stamp | None:
    """`numbers_too` is for cells known to be times, since 20240131 could also be an id."""
    if len(cell) > 80:
        return None
    text = " ".join(cell.lower().split()).split(" - ")[0]  # a range stands for its start
    if numbers_too or "t" in text:
        text = _spelled_out(text)
    match = _CLOCK.fullmatch(text)
    if not match or (match["date"] and not possible_days(match["date"])):
        return Stamp(text, None) if possible_days(text) else None
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] == "p")
    second = 3600 * hour + 60 * int(match["minute"])
    second += round(float((match["second"] or "0").replace(",", ".")))
    utc = match["offset"] in ("+00:00", "+0000", "+00") or (
        match["zone"] in ("z", "utc") and not match["offset"]
    )
    return Stamp(match["date"] or "", second, utc) if second <= 60 * DAY else None


def _spelled_out(text: str) -> str:
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, zone = compact.groups("")
        return f"{year}-{month}-{day}" + f" {hour}:{minute}:{second or '00'}{zone}" * bool(hour)
    if re.fullmatch(r"1[0-9]{9}([0-9]{3}|\.0+)?", text):  # Unix time, in seconds or milliseconds
        return f"{datetime.fromtimestamp(int(text[:10]), UTC):%Y-%m-%d %H:%M:%S}z"
    if re.fullmatch(r"[3-5][0-9]{4}([.,][0-9]+(e\+00)?)?|[3-5]\.[0-9]+e\+04", text):
        minutes = round(float(text.replace(",", ".")) * DAY)  # a spreadsheet's count of days
        return f"{datetime(1899, 12, 30) + timedelta(minutes=minutes):%Y-%m-%d %H:%M}"
    return text


class Stamps(dict[tuple[str, ...], int]):
    """stamps[cells] numbers each distinct stamp. Dates can be settled only when all are known."""

    def __init__(self) -> None:
        super().__init__()
        self._dates: dict[str, int] = {}
        self._date_numbers, self._seconds = array("q"), array("q")
        self._all_utc = True

    def __missing__(self, cells: tuple[str, ...]) -> int:
        parts = [split_stamp(cell, numbers_too=True) for cell in cells]
        day, clock = parts[0], parts[-1]
        if not day or not clock or (self and bool(day.date) != self.dated):
            raise InputError(
                f"{quoted(' '.join(cells))} is not a date and time. "
                "Write it like 2024-01-31 18:30, or remove the row."
            )
        self._date_numbers.append(self._dates.setdefault(day.date, len(self._dates)))
        self._seconds.append(clock.second or 0)  # spreadsheets leave out 00:00
        self._all_utc &= clock.utc
        self[cells] = number = len(self)
        return number

    @property
    def dated(self) -> bool:
        return "" not in self._dates

    @property
    def run_to_24(self) -> bool:
        """Whether days end with 24:00 in place of starting with 00:00."""
        return 60 * DAY in self._seconds and 0 not in self._seconds

    def minutes(self, date_order: str | None, note: Note) -> Ints:
        """The minute of each stamp, by its number."""
        days = settle_days(self._dates, date_order, note) if self.dated else {"": 0}
        ordinals = np.array([days[text] for text in self._dates], dtype=np.int64)
        seconds = 60 * DAY * ordinals[np.array(self._date_numbers)] + np.array(self._seconds)
        if len(seconds) > 10 and np.median(np.diff(np.sort(seconds))) in range(5, 56):
            raise InputError("readings are less than a minute apart. Export them by the minute.")
        if self._all_utc:
            note("Times are in UTC, so days run from midnight UTC and not from local midnight.")
        return np.asarray((seconds + 30) // 60, dtype=np.int64)
