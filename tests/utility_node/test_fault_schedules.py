"""A quick share of the seeded fault schedules, and proof that their checks can fail."""

from collections import Counter

import pytest
from fault_schedules import FAULTS, play

from commonwatt.economics.cost import SupplyCurve
from commonwatt.protocol.masks import Masks
from utility_node.membership.roster import Roster
from utility_node.negotiation.retries import RetryTimer
from utility_node.storage.journal import Journal

pytestmark = pytest.mark.slow

ONCE_FAILED = [45, 53, 500, 572, 1290, 1428, 1790, 3207, 3801, 5088, 5294, 6349, 7183]


def test_seeded_schedules_keep_every_invariant():
    seen = sum(map(play, [*range(150), *ONCE_FAILED]), Counter())
    assert seen.keys() >= {
        *FAULTS,
        "settlements",
        "departures",
        "shortages",
        "slow_links",
        "fallbacks",
        "masked",
    }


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
        (SupplyCurve, "estimate", lambda *_: 0.003, "billed for nothing"),
        (RetryTimer, "is_due", lambda _, retries, _timeout, now: retries.due <= now, "dropped"),
        (Masks, "hide", lambda _, report: (report + 2**190).to_bytes(48, "little"), "served twice"),
    ],
)
def test_broken_guarantee_is_noticed(monkeypatch, owner, method, broken, complaint):
    monkeypatch.setattr(owner, method, broken)
    with pytest.raises(AssertionError, match=complaint):
        list(map(play, range(500)))
