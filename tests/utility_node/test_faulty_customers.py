"""Customers that misbehave, in virtual time: each is named, and the others settle."""

import itertools
import math
import random

import pytest
from link import GENERAL, Link, negotiate
from msgspec.structs import replace

from commonwatt.economics.rules import Dynamics, Game, Policy
from commonwatt.protocol.messages import Fault, Hello, Report, Unreadable
from commonwatt.protocol.node import Delivery, Layer, Listen, Post
from customer_agent.customer import CustomerNode, Dropped
from customer_agent.preferences import Preferences
from customer_agent.valuations.valuation import parse_valuation
from utility_node.events import (
    Concluded,
    FellBack,
    Flapping,
    Joined,
    Left,
    Missing,
    RoundClosed,
    Slow,
)
from utility_node.market import Market
from utility_node.settings import Settings

SOUND = {"a": "9*q - q^2", "b": "7*q - q^2"}  # 9 − 2a = 7 − 2b = 2(a + b) + 1
SETTLED = {"a": 5 / 3, "b": 2 / 3}


class Answering(Layer):
    def __init__(self, name, answers):
        super().__init__(CustomerNode(name, Preferences(parse_valuation("sqrt(q)"))))
        self._answers = answers

    def received(self, delivery, now):
        match outputs := self._inner.received(delivery, now):
            case [Post(message=Report() as report)]:
                return [Post(replace(report, q=next(self._answers)))]
        return outputs


def market(cost="g^2 + g", **settings):
    link = Link(Market(Settings(cost, **settings), "t"))
    link.seats = {name: link.join(name, valuation) for name, valuation in SOUND.items()}
    return link


def last_settlement(link):
    last = link.heard(Concluded)[-1]
    assert last.failure is None
    return dict(zip(last.ids, last.demands, strict=True))


def at_random():
    dice = random.Random(1)
    return iter(lambda: dice.uniform(0.5, 1), None)


RESTLESS = {
    "at random": at_random,
    "by turns": lambda: itertools.cycle([0.5, 1.0]),
    "faintly": lambda: (1 + 1e-6 * each for each in at_random()),
    "in slow waves": lambda: (1 + math.sin(n / 10) / 2 for n in itertools.count()),
    "ever more": lambda: (n / 10 for n in itertools.count()),
}


@pytest.mark.parametrize("dynamics", GENERAL)
@pytest.mark.parametrize("manner", RESTLESS)
def test_customer_that_never_rests_is_expelled(dynamics, manner):
    link = market(dynamics=dynamics, max_rounds=1000 if manner == "ever more" else 20_000)
    link.attach(Answering("restless", RESTLESS[manner]()))
    link.run()
    assert [(each.id, "expelled" in each.cause) for each in link.heard(Left)] == [
        ("restless", True)
    ]
    assert last_settlement(link) == pytest.approx(SETTLED)
    assert len(link.heard(RoundClosed)) < 1200


@pytest.mark.parametrize("manner", RESTLESS)
def test_fallback_hides_no_customer_that_never_rests(manner):
    link = market(momentum=True, fallback=True)
    link.attach(Answering("restless", RESTLESS[manner]()))
    link.run()
    assert [(each.id, "expelled" in each.cause) for each in link.heard(Left)] == [
        ("restless", True)
    ]
    assert last_settlement(link) == pytest.approx(SETTLED)


@pytest.mark.parametrize("manner", RESTLESS)
def test_fallback_hides_no_rule_that_never_rests(manner):
    """Probe has no use for a rule, and so would settle without a word."""
    link, answers = market(momentum=True, fallback=True), RESTLESS[manner]()
    link.join("restless", Preferences(parse_valuation("sqrt(q)"), lambda _: next(answers)))
    link.run()
    (named,) = link.heard(Left) or link.heard(FellBack)
    assert named.describe().count("'restless'") == 1
    assert link.heard(Concluded)[-1].failure is None


def test_restless_customer_is_found_under_a_quorum():
    link = market(policy=Policy.QUORUM, quorum=0.6)
    link.attach(Answering("restless", at_random()))
    link.run()
    assert last_settlement(link) == pytest.approx(SETTLED)


@pytest.mark.parametrize("dynamics", [Dynamics.BEST_RESPONSE, Dynamics.BNN, Dynamics.UNDAMPED])
def test_sound_customers_that_are_only_slow_are_not_blamed(dynamics):
    link = Link(Market(Settings("g^2 + g", dynamics=dynamics, max_rounds=2000), "t"))
    for slope in ("10", "9.9999", "9.9998", "9.9997"):
        link.join(slope, f"{slope}*q")
    link.run()
    assert link.heard(Left) == []
    assert link.heard(Concluded)[-1].failure


@pytest.mark.parametrize("dynamics", GENERAL)
@pytest.mark.parametrize(("q", "limit"), [(1e12, {}), (1e6, {"max_demand": 100})])
def test_absurd_demand_is_never_settled(dynamics, q, limit):
    link = market(dynamics=dynamics, **limit)
    link.attach(Answering("absurd", itertools.repeat(q)))
    link.run()
    assert len(link.heard(Concluded)) == 1
    assert last_settlement(link) == pytest.approx(SETTLED)


def test_expelled_customer_may_return_after_a_minute():
    link = market(max_demand=100)
    link.attach(Answering("x", itertools.repeat(1e6)))
    link.run(until=lambda: link.heard(Left))
    early = link.join("x", "0*q")
    link.run()
    assert "join again in 60 s" in link.nodes[early].failure
    link.join("x", "0*q")
    link.run()
    assert last_settlement(link) == pytest.approx({**SETTLED, "x": 0})


def test_rejected_reports_are_counted_by_sender_and_kind():
    link = market()
    link.run(until=lambda: len(link.heard(RoundClosed)) == 3)
    for negotiation, number in [("t-1", 3), ("t-1", 3), ("t-1", 2), ("old", 4), ("t-1", 99)]:
        report = Report(negotiation=negotiation, round=number, q=50)
        link.send(None, link.market.received(Delivery(link.seats["a"], report, 0), link.now))
    garbage = Delivery(link.seats["b"], Unreadable(fault=Fault.NEGATIVE), 0)
    link.send(None, link.market.received(garbage, link.now))
    link.run()
    assert link.market.rejected == {
        "a": {"duplicate": 2, "stale": 2, "future": 1},
        "b": {"negative": 1},
    }
    assert last_settlement(link) == pytest.approx(SETTLED)


def test_flood_is_muted_for_a_minute():
    link = market()
    seat = link.join("flood", "0*q")
    link.run()
    link.send(seat, [Post(Report(negotiation="t-1", round=1, q=1))] * 3000)
    link.run()
    assert "flooded" in link.nodes[seat].failure
    assert link.market.rejected["flood"]["flood"] > 1500
    link.run()
    assert [each.seats for each in link.heard(Listen)] == [list(link.seats.values()), None]
    assert last_settlement(link) == pytest.approx(SETTLED)


def slow_market():
    """Its negotiations take several seconds, since half of the signals to one member are lost."""
    link, lost = market(dynamics=Dynamics.PROBE), itertools.cycle([0, 1])
    link.copies = lambda topic, to: next(lost) if to == link.seats["a"] and "signal" in topic else 1
    return link


@pytest.mark.parametrize("new_name", [False, True])
def test_market_settles_while_a_customer_flaps(new_name):
    link, names = slow_market(), itertools.count()

    def flap():
        seat = link.join(f"flapper{next(names) * new_name}", "0*q")
        link.after(0.9, lambda: link.leave(seat))
        link.after(1.3, flap)

    flap()
    link.run(until=lambda: link.heard(Concluded) or link.now > 60)
    assert last_settlement(link) == pytest.approx(SETTLED)
    assert new_name or Flapping("flapper0", banned=True) in link.heard(Flapping)


def test_customer_that_keeps_changing_its_valuation_is_expelled():
    link = slow_market()
    seat = link.join("fickle", "0*q")
    for revision in range(1, 30):
        hello = Hello(id="fickle", connection=link.connections[seat], revision=revision)
        link.after(revision, lambda hello=hello: link.send(seat, [Post(hello)]))
    link.run()
    assert [each.id for each in link.heard(Left)] == ["fickle"]
    assert last_settlement(link) == pytest.approx(SETTLED)


def test_customer_that_comes_and_goes_between_settlements_is_named_but_let_in():
    link = market()
    for _ in range(8):
        seat = link.join("visitor", "0*q")
        link.run(until=lambda: len(link.heard(Concluded)) > len(link.heard(Left)) * 2)
        link.leave(seat)
        link.run(
            until=lambda: (
                len(link.heard(Concluded)) == len(link.heard(Left)) * 2 > 0
                and "visitor" not in link.heard(Concluded)[-1].ids
            )
        )
    assert link.heard(Flapping) == [Flapping("visitor", banned=False)]
    assert len(link.heard(Concluded)) == 16


@pytest.mark.parametrize("drop_after_s", [2, 10, 60])
def test_customer_frozen_in_a_quiet_market_is_named_then_dropped_then_rejoins(drop_after_s):
    link = market(drop_after_s=drop_after_s)
    link.run()
    frozen, began = link.nodes.pop(link.seats["b"]), link.now
    link.run(until=lambda: link.heard(Slow))
    assert link.heard(Left) == []
    link.run(until=lambda: link.heard(Left))
    assert 0.6 * drop_after_s <= link.now - began <= drop_after_s + 0.25  # a repeat can wait
    link.run()
    assert last_settlement(link) == pytest.approx({"a": 2})
    link.nodes[link.seats["b"]] = frozen  # it has missed being dropped
    link.run()
    assert last_settlement(link) == pytest.approx(SETTLED)
    assert link.heard(Dropped, link.seats["a"]) == []


def test_successor_of_a_dead_customer_gets_its_id():
    link = market()
    link.run()
    del link.nodes[link.seats["b"]]
    link.join("b", SOUND["b"])
    link.run()
    assert [each.id for each in link.heard(Joined)] == ["a", "b", "b"]
    assert last_settlement(link) == pytest.approx(SETTLED)


def test_customer_that_never_starts_is_named_and_left_out():
    link = Link(Market(Settings("g^2 + g"), "t", once=True, invited=["a", "b", "ghost"]))
    for name, valuation in SOUND.items():
        link.join(name, valuation)
    link.run(until=lambda: link.market.finished)
    assert link.heard(Missing) == [Missing(["ghost"])]
    assert link.heard(Left) == [Left("ghost", "it did not connect within 20 s", None)]
    assert (link.now, last_settlement(link)) == (20, pytest.approx(SETTLED))


def test_customer_explains_a_utility_of_another_version():
    customer = CustomerNode("a", None)
    customer.connected("c", 0)
    customer.received(Delivery(None, Unreadable(fault=Fault.VERSION, version="2"), 0), 0)
    assert "the utility speaks protocol version 2, and this customer version 1" in customer.failure


def test_sound_customer_that_creeps_for_long_is_not_expelled():
    rows = ["10*q/(0.33 + q)", "min(18.1*sqrt(q), q + 2.09)", ("10*log(1+q)", 0, 0.9378)]
    terms = Settings("g + max(0, g - 2.12)^2", Game.PRICE_TAKING, dynamics=Dynamics.GRADIENT)
    outcome = negotiate(terms, rows)
    assert (outcome.failure, len(outcome.ids)) == (None, 3)
    kink = ((18.1 - (18.1**2 - 4 * 2.09) ** 0.5) / 2) ** 2  # above it, a unit is worth just 1
    assert outcome.demands[1] == pytest.approx(kink)
