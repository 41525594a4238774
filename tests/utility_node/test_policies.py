"""What ends a round, and that a settlement never rests on a reused report."""

from dataclasses import replace

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from link import Link
from msgspec import structs
from support import read_table, scenario_of

from commonwatt import InputError
from commonwatt.economics.rules import Game, Policy
from commonwatt.protocol.messages import Signal
from commonwatt_lab import Customer, Scenario, load_scenario, paper_example, run
from utility_node.events import Concluded, Left, RoundClosed
from utility_node.market import Market
from utility_node.settings import Settings

LOOSE = ["deadline", "quorum", "async"]


def with_straggler(slow_ms=95, **more):
    """Round trips of 10 ms, and of 10 + slow_ms for the last of four customers."""
    *quick, last = paper_example(4).customers
    customers = [*quick, replace(last, id="slow", network={"slow_ms": slow_ms})]
    more = {"deadline_ms": 25, "quorum": 0.75, "network": {"delay_ms": 5}} | more
    return Scenario(cost="g^2 + g", customers=customers, **more)


def recorded(scenario, folder, **options):
    result = run(scenario, out=folder, trace=True, **options)
    assert result.converged, result.failure
    return result, read_table(folder / "rounds.csv"), read_table(folder / "trace.csv")


def test_wait_for_all_is_as_slow_as_the_slowest(tmp_path):
    result, rounds, trace = recorded(with_straggler(), tmp_path, simulated=True)
    assert set(rounds.duration_ms) == {105}
    assert set(rounds.slowest) == {"slow"}
    assert (result.late, trace.age.max(), result.slowest[0].rounds) == (0, 0, result.rounds)


def test_deadline_ends_rounds_and_ages_the_missing_report(tmp_path):
    """Asked in round 2, the straggler answers 105 ms later: in round 6, which that ends."""
    _, rounds, trace = recorded(
        with_straggler(policy="deadline", deadline_ms=22), tmp_path, simulated=True
    )
    assert list(rounds.duration_ms[:7]) == [105, 22, 22, 22, 22, 17, 22]
    assert list(rounds.late[:7]) == [0, 0, 0, 0, 0, 1, 0]
    slow = trace[trace.id == "slow"]
    assert list(slow.age[:7]) == list(rounds.oldest_age[:7]) == [0, 1, 2, 3, 4, 4, 5]
    assert list(slow.age_ms[:3]) == [105, 127, 149]
    assert list(slow.round_trip_ms.notna()[:7]) == [True, *[False] * 4, True, False]
    assert slow.q[:5].nunique() == 1 < slow.q[:6].nunique()


def test_quorum_goes_on_without_the_straggler_for_max_missed_rounds(tmp_path):
    scenario = with_straggler(policy="quorum", max_missed=3)
    _, rounds, _ = recorded(scenario, tmp_path, simulated=True)
    assert list(rounds.duration_ms[:9]) == [105, *[10, 10, 10, 75] * 2]
    assert list(rounds.reused[:5]) == [0, 1, 1, 1, 1]


def test_async_lets_everyone_go_at_its_own_pace(tmp_path):
    """In the straggler's 100 ms, each of the three others makes ten exchanges."""
    _, rounds, _ = recorded(with_straggler(90, policy="async"), tmp_path, simulated=True)
    middle = rounds[2:12]
    assert set(middle.duration_ms) == {100}
    assert set(middle.oldest_age) <= {7, 8}  # about 31 signals, among four members
    assert middle.messages.mean() == pytest.approx(2 * (3 * 10 + 1), abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("simulated", [True, False])
@pytest.mark.parametrize("policy", LOOSE)
def test_settlement_rests_on_rounds_that_everyone_answered(tmp_path, policy, simulated):
    scenario = with_straggler(12, policy=policy, deadline_ms=5, network={"delay_ms": 0.5})
    result, rounds, trace = recorded(scenario, tmp_path, simulated=simulated)
    assert rounds.reused.max() > 0
    assert list(rounds.complete[-3:]) == [True] * 3
    last = trace[trace["round"] == result.rounds]
    assert set(last.age) == {0}
    assert dict(zip(last.id, last.q, strict=True)) == {c.id: c.q for c in result.customers}


def test_deadline_that_everyone_meets_changes_no_bit():
    generous = run(with_straggler(policy="deadline", deadline_ms=500), simulated=True)
    assert generous.customers == run(with_straggler(), simulated=True).customers


@pytest.mark.parametrize("policy", LOOSE)
def test_distant_customer_that_matters_most_does_not_oscillate(policy):
    """Were it to answer every signal, it would have ten steps under way on old totals."""
    customers = [Customer(f"small-{n}", "2*log(1+q)") for n in range(4)]
    customers.append(Customer("far", "10*q", network={"delay_ms": 50}))
    settings = {"policy": policy, "deadline_ms": 11, "quorum": 0.8, "network": {"delay_ms": 5}}
    result = run(Scenario(cost="g^2 + g", customers=customers, **settings), simulated=True)
    assert (result.converged, result.g) == (True, pytest.approx(4.5))


@settings(max_examples=40, phases=[Phase.generate])
@given(
    policy=st.sampled_from(LOOSE),
    game=st.sampled_from(Game),
    dynamics=st.sampled_from(["best-response", "gradient"]),
    weights=st.lists(st.integers(4, 30), min_size=1, max_size=5),
    loss=st.sampled_from([0, 0.1]),
    seed=st.integers(0, 1000),
)
def test_every_policy_reaches_the_reference_on_a_rough_network(
    policy, game, dynamics, weights, loss, seed
):
    network = {"delay_ms": 2, "tail_ms": 1, "loss": loss, "duplicate": 0.1, "reorder": 0.1}
    network |= {"slow_ms": 20, "slow_chance": 0.1}
    valuations = [f"{each}*{'sqrt(q)' if each % 2 else 'log(1+q)'}" for each in weights]
    terms = {"game": game, "dynamics": dynamics, "deadline_ms": 8, "quorum": 0.5, "seed": seed}
    scenario = scenario_of("g^2 + g", valuations, policy=policy, network=network, **terms)
    result = run(scenario, simulated=True)
    assert (result.converged, result.departed) == (True, [])
    assert result.reference.max_error < 1e-8


@pytest.mark.parametrize("policy", [Policy.DEADLINE, Policy.QUORUM])
def test_dead_customer_is_dropped_and_its_last_report_is_not_billed(policy):
    link = Link(Market(Settings("g^2 + g", policy=policy, quorum=0.5), "t"))
    high, _ = link.join("high", "10*q"), link.join("low", "9*q")
    link.run(until=lambda: len(link.heard(RoundClosed)) == 3)
    began = link.now
    del link.nodes[high]
    link.run(until=lambda: link.heard(Left))
    assert link.now - began == pytest.approx(10)
    link.run()
    assert [(each.ids, each.demands) for each in link.heard(Concluded)] == [
        (["low"], [pytest.approx(4)])
    ]


def test_customer_that_knows_nothing_of_busy_tags_still_settles():
    link = Link(Market(Settings("g^2 + g", policy=Policy.QUORUM, quorum=0.6), "t"))
    *_, last = (link.join(str(number), "10*log(1+q)") for number in range(3))
    heed, tagged = link.nodes[last].received, []

    def received(delivery, now):
        if isinstance(signal := delivery.message, Signal):
            tagged.extend(signal.busy)
            delivery = structs.replace(delivery, message=structs.replace(signal, busy=()))
        return heed(delivery, now)

    link.nodes[last].received = received
    link.run()
    assert link.connections[last] in tagged
    q = (-7 + (49 + 24 * 9) ** 0.5) / 12  # 10/(1+q) = 6q + 1
    assert link.heard(Concluded)[0].demands == pytest.approx([q] * 3)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"policy": "quorum", "dynamics": "probe"}, "probe needs everyone's answer"),
        ({"policy": "async", "cost": "max(g^2, 3*g^2 - 2)"}, "kink"),
        ({"policy": "deadline", "deadline_ms": 10}, "shortest round trip takes 10 ms"),
        ({"quorum": 8}, "share of the members"),
        ({"policy": "asynchronous"}, "Did you mean 'async'"),
        ({"policy": "async", "network": {}}, "time stands still"),
        ({"policy": "async", "network": {"delay_ms": 0.001}}, "time stands still"),
    ],
)
def test_combination_that_cannot_work_is_refused(changes, reason):
    with pytest.raises(InputError, match=reason):
        run(replace(with_straggler(), **changes), simulated=True)


def test_a_policys_own_setting_chooses_that_policy(tmp_path):
    rest = '\n[utility]\ncost = "g^2"\n[[customers]]\nvaluation = "q"'
    (tmp_path / "s.toml").write_text("deadline_ms = 5" + rest)
    assert load_scenario(tmp_path / "s.toml").policy == "deadline"
    (tmp_path / "s.toml").write_text("deadline_ms = 5\nquorum = 0.5" + rest)
    with pytest.raises(InputError, match=r"line 2: .* Say which applies"):
        load_scenario(tmp_path / "s.toml")
