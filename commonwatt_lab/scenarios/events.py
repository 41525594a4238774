"""What a scenario makes happen to its processes, and when."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any

from commonwatt.errors import InputError, quoted
from commonwatt.values import Key, Number, OneOf, Problems, Whole, as_table, as_text, checks_of

_MOST_EVENTS = 1000


class Action(StrEnum):
    """What an event does."""

    JOIN = "join"
    LEAVE = "leave"
    CRASH = "crash"
    FREEZE = "freeze"
    RESTART_BROKER = "restart-broker"
    RESTART_UTILITY = "restart-utility"


_RESTARTS = Action.RESTART_BROKER, Action.RESTART_UTILITY


@dataclass(frozen=True)
class ScheduledEvent:
    """A fault or a change of members, at a set moment."""

    round: Annotated[
        int, Key("It happens as this round of the whole run ends.", Whole(1), required=True)
    ]
    do: Annotated[Action, Key("What happens.", OneOf(Action), str, required=True)]
    customer: Annotated[str | None, Key("The id of whom it concerns.", as_text, str | float)] = None
    seconds: Annotated[
        float | None, Key("How long a freeze or an outage lasts.", Number(0, 3600))
    ] = None


_CHECKS = checks_of(ScheduledEvent)


def as_events(value: object) -> tuple[dict[str, Any], ...]:
    """Check a list of events, each by itself."""
    if not isinstance(value, list | tuple) or not all(isinstance(v, Mapping) for v in value):
        raise InputError("start each event with [[events]], in double brackets.")
    if len(value) > _MOST_EVENTS:
        raise InputError(f"there are more than {_MOST_EVENTS:,} events, the limit. Use fewer.")
    events, problems = [], Problems()
    for number, given in enumerate(value, start=1):
        with problems.at(f"number {number}"):
            events.append(_as_event(given))
    problems.raise_any()
    return tuple(events)


def _as_event(given: object) -> dict[str, Any]:
    event = as_table(_CHECKS, given)
    if not {"round", "do"} <= event.keys():
        raise InputError('say when and what, as in round = 20 and do = "restart-broker".')
    action = Action(event["do"])
    if ("customer" in event) == (action in _RESTARTS):
        remedy = "Leave customer out." if "customer" in event else "Name it: customer = its id."
        raise InputError(
            f"{action} concerns {'no' if action in _RESTARTS else 'a'} customer. {remedy}"
        )
    if "seconds" in event and action not in (Action.FREEZE, *_RESTARTS):
        raise InputError(f"{action} takes no time. Leave seconds out; a later join brings it back.")
    return event


def timetable(events: Sequence[Mapping[str, Any]]) -> list[ScheduledEvent]:
    """The events, in the order of their rounds."""
    scheduled = (ScheduledEvent(**{**event, "do": Action(event["do"])}) for event in events)
    return sorted(scheduled, key=lambda each: each.round)


def latecomers(events: Sequence[ScheduledEvent]) -> set[str]:
    """The customers whose first event is to join. They are absent until then."""
    first = {each.customer: each.do for each in reversed(events) if each.customer}
    return {name for name, action in first.items() if action is Action.JOIN}


def check_events(events: Sequence[ScheduledEvent], ids: Collection[str]) -> None:
    """Refuse events that concern nobody, or that cannot follow each other."""
    absent = latecomers(events)
    if absent >= set(ids):
        raise InputError(
            "events: every customer joins later, so no round could end. Let one start."
        )
    for each in events:
        if (name := each.customer) is None:
            continue
        if name not in ids:
            raise InputError(f"events: no customer has the id {quoted(name)}. Correct it.")
        if (name in absent) != (each.do is Action.JOIN):
            state, first = ("absent", "join") if name in absent else ("there", "leave")
            raise InputError(
                f"events: {quoted(name)} cannot {each.do} after round {each.round}, as it is "
                f"{state} then. Let it {first} first."
            )
        if each.do is not Action.FREEZE:
            absent ^= {name}
