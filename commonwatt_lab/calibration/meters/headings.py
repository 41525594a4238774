"""What the words of a heading say about its column."""

import re
from itertools import groupby

from commonwatt_lab.calibration.meters.options import UNITS

TOTALS = frozenset(
    ["total", "totals", "subtotal", "grand total", "sum", "summe", "gesamt", "average", "mean"]
)
_METER = (
    "meter|metering|home|house|household|customer|member|site|account|client|consumer|dwelling|"
    "building|nmi|mpan|mprn|pod|cups|ean|prm|pdl|zähler|zaehler|zählpunkt|messpunkt|kunde|compteur"
)
_ID = re.compile(
    rf"(.* |lcl|v|data)?id|name|({_METER}) ?(point)? ?(id|no|nr|number|nummer|name|ref|code)?"
)
_POWER = "power|leistung|puissance|potencia"
_ENERGY = "energy|consumption|usage|verbrauch|energie|énergie|consommation|consumo"
_LOAD = f"{_POWER}|{_ENERGY}|load|demand|import|imported|value|reading|wert|bezug"
_OTHER = (
    "reactive|apparent|k?varh?|k?vah?|voltage|volts?|intensity|current|amps?|sub metering|"
    "frequency|factor|temp|temperature|price|cost|tariff|export|exported|generation|production|"
    "einspeisung|status|quality|flag|notes?|comments?|remarks?|unnamed|index|row|year|month|day"
)
_TIME = "date|time|datetime|timestamp|tstp|ts|datum|zeit|zeitstempel|day|start|end|epoch"
_COUNTER = "hour|hr|minute|period|interval|slot|step|t"
_UNIT = re.compile(r"(?<![^\W_])(?<![0-9] )((?:k ?|m)?wh?)(/h(?!h))?(?![^\W_])", re.IGNORECASE)
_BY_LOWER_CASE = {unit.lower(): unit for unit in UNITS}


def _words(heading: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.lower()))


def _has(words: str, heading: str) -> bool:
    return bool(re.search(rf"\b({words})\b", _words(heading)))


def names_id(heading: str) -> bool:
    """Whether a heading is that of the meters' ids, as "Meter ID" is."""
    return bool(_ID.fullmatch(_words(heading)))


def names_meter(heading: str) -> bool:
    """Whether a heading names a meter, as "House 7" does."""
    return _has(_METER, heading)


def names_time(heading: str) -> bool:
    """Whether a heading names a time, as "Timestamp" does."""
    return _has(_TIME, heading) and not units_in(heading)


def names_counter(heading: str) -> bool:
    """Whether a heading names a count of readings, as "Hour" and "Interval number" do."""
    return bool(re.fullmatch(f"({_COUNTER})( .*)?", _words(heading))) and not names_load(heading)


def names_end(heading: str) -> bool:
    """Whether a heading names a reading's end, as "Period ending" does."""
    return _has("end|ending|to|until|bis|ende|fin", heading)


def names_start(heading: str) -> bool:
    """Whether a heading names a reading's start, as "From" does."""
    return _has("start|starting|beginning|from|von|beginn|début", heading)


def names_total(heading: str) -> bool:
    """Whether a heading names a total, as "Sum (kWh)" does."""
    return _words(without_unit(heading)) in TOTALS


def names_load(heading: str) -> bool:
    """Whether a heading names a load, as "Consumption" and "kWh" do."""
    return _has(_LOAD, heading) or bool(units_in(heading))


def names_only_a_quantity(heading: str) -> bool:
    """Whether a heading names a load but no meter, as "Demand (kW)" does and "Load 7" does not."""
    rest = without_unit(heading)
    return not rest or (
        _has(_LOAD, rest) and not re.search("[0-9]", rest) and not _has(_METER, rest)
    )


def names_other_quantity(heading: str) -> bool:
    """Whether a heading names something other than a load, as "Voltage" does."""
    return _has(_OTHER, heading) or names_counter(heading) or heading == "#"


def kind_of_quantity(heading: str) -> str | None:
    """ "power" or "energy", if the heading's words tell."""
    return "power" if _has(_POWER, heading) else "energy" if _has(_ENERGY, heading) else None


def units_in(text: str) -> set[str]:
    """Our units that a text names."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[kK][wW])", " ", text)
    found = [(unit.casefold().replace(" ", ""), rate) for unit, rate in _UNIT.findall(spaced)]
    return {_BY_LOWER_CASE[unit.removesuffix("h" if rate else "")] for unit, rate in found}


def units_in_titles(text: str) -> set[str]:
    """Our units that a title names.

    A lone W may be an initial or a wing, so it counts only where a unit is announced.
    """
    announced = re.search(r"(\b[Ii]n |[Uu]nits?:? |[(\[])W\b", text)
    return units_in(text) - (set() if announced else {"W"})


def without_unit(heading: str) -> str:
    """The heading without its unit, and without the brackets around that."""
    rest = _UNIT.sub("", heading)
    return heading if rest == heading else re.sub(r"[(\[（]\s*[)\]）]", "", rest).strip(" _-,/")


def numbered_columns(header: list[str]) -> list[int]:
    """The longest run of headings that differ only in a count, such as V001, V002, ..."""
    counted: dict[str, list[tuple[int, int]]] = {}
    for column, heading in enumerate(header):
        if match := re.fullmatch(r"([^0-9]*)([0-9]{1,6})([^0-9]*)", heading):
            counted.setdefault(f"{match[1]}#{match[3]}".lower(), []).append((int(match[2]), column))
    runs = (
        [column for _, (_, column) in run]
        for pairs in counted.values()
        for _, run in groupby(enumerate(sorted(pairs)), lambda each: each[1][0] - each[0])
    )
    return max(runs, key=len, default=[])
