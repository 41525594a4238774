"""A quick share of the seeded fault schedules, and proof that their checks can fail."""

from collections import Counter

import pytest
from fault_schedules import FAULTS, play

from utility_node.journal import Journal
from utility_node.roster import Roster

ONCE_FAILED = [45, 53, 500, 572, 1290, 1428, 1790, 3801]


def test_seeded_schedules_keep_every_invariant():
    seen = sum(map(play, [*range(150), *ONCE_FAILED]), Counter())
    assert seen.keys() >= {*FAULTS, "settlements", "departures"}


def test_schedule_replays():
    first, second = [], []
    play(7, first.append)
    play(7, second.append)
    assert first == second != []


@pytest.mark.parametrize(
    ("owner", "method", "broken", "complaint"),
    [
        (Journal, "owed", lambda *_: [], "a bill was lost"),
        (Roster, "check_presence", lambda self, *_: setattr(self, "wake_at", 1e9) or [], "remain"),
    ],
)
def test_broken_guarantee_is_noticed(monkeypatch, owner, method, broken, complaint):
    monkeypatch.setattr(owner, method, broken)
    with pytest.raises(AssertionError, match=complaint):
        list(map(play, range(500)))
