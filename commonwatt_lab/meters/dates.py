"""Dates in any spelling, and which of day and month comes first."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from itertools import pairwise

from commonwatt.errors import InputError, quoted
from commonwatt_lab.meters.records import Note

_ORDERS = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_PART = r"([0-9]{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DATE = re.compile(rf"{_PART}(?:[-/ ]|[.,] ?){_PART}(?:[-/ ]|[.,] ?){_PART}\.?")


@lru_cache(maxsize=4096)
def possible_days(text: str) -> dict[str, int]:
    """The ordinal of the day under each order in which the text is a date."""
    match = _DATE.fullmatch(_WEEKDAY.sub("", text.lower()))
    if not match:
        return {}
    days = {}
    for order in _ORDERS:
        day, month, year = (match[order.index(part) + 1] for part in "dmy")
        month_format = "%m" if month.isdigit() else "%b"
        year_format = "%y" if len(year) == 2 else "%Y"
        with suppress(ValueError):
            spelled = f"{day} {month if month.isdigit() else month[:3]} {year}"
            found = datetime.strptime(spelled, f"%d {month_format} {year_format}")
            if 1900 <= found.year < 2200:
                days[order] = found.toordinal()
    # 2024-01-02 and 2 Jan 2024 mean the same whichever order the file's other dates have.
    if len(days) == 1 and (len(match[1]) == 4 or not "".join(match.groups()).isdigit()):
        return dict.fromkeys(_ORDERS, *days.values())
    return days


def settle_days(texts: Collection[str], named: str | None, note: Note) -> dict[str, int]:
    """The ordinal of each date, all read in one order."""
    possible = {text: possible_days(text) for text in texts}
    orders = [named] if named else list(_ORDERS)
    for text, days in possible.items():
        if not any(order in days for order in orders):
            tried = " or ".join(_ORDERS[order] for order in orders)
            remedy = "Correct --date-order." if named else "Write all dates in one order."
            raise InputError(f"{quoted(text)} is not a date in the order {tried}. {remedy}")
        orders = [order for order in orders if order in days]
    read = {order: {text: days[order] for text, days in possible.items()} for order in orders}
    if all(read[order] == read[orders[0]] for order in orders):
        return read[orders[0]]
    consecutive = [order for order in orders if _mostly_consecutive(read[order].values())]
    if len(consecutive) == 1:
        note(
            f"Dates were read as {_ORDERS[consecutive[0]]}, the only order in which the days "
            "follow one another (see --date-order)."
        )
        return read[consecutive[0]]
    text = next(text for text in texts if len({read[order][text] for order in orders}) > 1)
    meanings = " or ".join(str(date.fromordinal(read[order][text])) for order in orders)
    flags = " or ".join(f"--date-order {order}" for order in orders)
    raise InputError(f"{quoted(text)} could be {meanings}. Add {flags}.")


def _mostly_consecutive(days: Collection[int]) -> bool:
    steps = [later - earlier for earlier, later in pairwise(sorted(set(days)))]
    return 2 * steps.count(1) > len(steps)
