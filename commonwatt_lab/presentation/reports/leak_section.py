"""What `leak` found, as tables and charts."""

from typing import Any

from commonwatt.errors import quoted
from commonwatt.formatting import percent
from commonwatt_lab.presentation.reports.day_cards import load_chart
from commonwatt_lab.presentation.reports.layout import Card, Section, Table

_VIEWS = {"plain": "plain", "masked": "masked", "difference": "masked twice"}
_ROWS_SHOWN = 2000


def leak_notes(found: dict[str, Any]) -> list[str]:
    """How to read the figures."""
    return [
        f"'Masked twice' adds a second masked negotiation, without {quoted(found['member'])}. "
        "Everyone else then has two final demands, and so a line through them. 'Plain' has one "
        "negotiation, and so can show less.",
        "Points are exact points of a marginal valuation, as a mean over members and periods.",
        "Curve known is the share of it, from half to 1.5 times the final demand, that straight "
        "lines through those points give to within 1%.",
        *[
            "A car is found if both its times are right to 5 minutes, and its energy to 1%. "
            "Final demands always show when it charges, as the meter does."
        ]
        * bool(found["cars"]),
        "These are lower bounds: a utility that knows the family of the valuations learns more.",
        *found["notes"],
    ]


def leak_rows(found: dict[str, Any]) -> list[list[str]]:
    """A table of what comes out, with its header."""
    views = [found[name] for name in _VIEWS]
    rows = [["", *_VIEWS.values()]]
    for whom, scores in (
        ("Everyone", views),
        (quoted(found["member"]), [each["member"] for each in views]),
    ):
        rows.append([f"{whom}: points", *map(_points, scores)])
        rows.append(["  curve known", *map(_known, scores)])
        if scores is views and found["cars"]:
            rows.append(
                [
                    "  cars found",
                    *(f"{each['cars_found']:,} of {found['cars']:,}" for each in views),
                ]
            )
        elif scores[0].get("car"):
            rows.append(
                [
                    "  its car's times, off by",
                    *(_off(each["car"], "minutes_off", "{:.1f} min") for each in scores),
                ]
            )
            rows.append(
                [
                    "  its energy, off by",
                    *(_off(each["car"], "energy_off", "{:.2%}") for each in scores),
                ]
            )
    return rows


def _points(score: dict[str, Any]) -> str:
    return "–" if score["points"] is None else f"{score['points']:.1f}"


def _known(score: dict[str, Any]) -> str:
    return percent(score["curve_known"], 1) or "–"


def _off(car: dict[str, Any], name: str, form: str) -> str:
    return "not found" if car[name] is None else form.format(car[name])


def leak_section(found: dict[str, Any]) -> Section:
    """The page of `leak`."""
    example, (header, *rows), whose = found["example"], leak_rows(found), quoted(found["member"])

    def series(name: str, points: list[list[float]], **style: Any) -> dict[str, Any]:
        return {"name": name, "x": [q for q, _ in points], "y": [y for _, y in points], **style}

    lines = [series("true", example["curve"], colour=7)] + [
        series(
            title,
            example["points"][name],
            kind="dots",
            colour=at,
            size=(7, 11, 17)[at],
            open=at > 0,
        )
        for at, (name, title) in enumerate(_VIEWS.items())
    ]
    period = f", in period {example['period']}" * (found["periods"] > 1)
    cards = [
        Card("What comes out", table=Table(header, rows)),
        Card(
            f"The marginal valuation of {whose}{period}",
            {"x": "demand", "y": "value of one more unit", "series": lines},
        ),
    ]
    if loads := {_VIEWS.get(name, name): each for name, each in example["loads"].items()}:
        chart = load_chart(loads, found["period_minutes"])
        colours = {title: at for at, title in enumerate(_VIEWS.values())}
        for each in chart["series"]:
            each["colour"] = colours.get(each["name"], 7)
        missed = " or ".join(f"'{title}'" for title in _VIEWS.values() if title not in loads)
        note = "Its energy, spread over its window. A line that lies on the true one has found it."
        note += f" No car came out under {missed}." * bool(missed)
        cards.append(Card(f"The car of {whose}", chart, note=note, wide=True))
    cards.append(
        Card(
            "How to read this",
            table=Table([""], [[each] for each in leak_notes(found)], text=[0]),
            wide=True,
        )
    )
    titles = ["points", "curve known", "car"][: 2 + bool(found["cars"])]
    members = [
        [
            own[0]["id"],
            *(
                cell
                for each in own
                for cell in [_points(each), _known(each), _car(each)][: len(titles)]
            ),
        ]
        for own in zip(*(found[name]["customers"][:_ROWS_SHOWN] for name in _VIEWS), strict=True)
    ]
    header = ["Customer", *(f"{view}: {title}" for view in _VIEWS.values() for title in titles)]
    cards.append(Card("Each member", table=Table(header, members), wide=True))
    return Section("What a curious utility learns from the messages", cards)


def _car(score: dict[str, Any]) -> str:
    return "" if not score["car"] else "found" if score["car"]["found"] else "not found"
