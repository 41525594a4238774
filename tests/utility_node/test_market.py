"""Membership and lost messages, in virtual time."""

import random

import pytest
from link import GENERAL, Link, negotiate

from commonwatt.protocol.messages import Goodbye, Report
from commonwatt.protocol.node import Delivery, Post
from commonwatt.protocol.topics import Topics
from customer_agent.customer import Billed
from utility_node.events import Concluded, Left, RoundClosed
from utility_node.market import Market
from utility_node.settings import Settings

SETTINGS = Settings("g^2 + g")
VALUATIONS = ["10*log(1+q)", "4*sqrt(q)", "min(9*q, 5*q + 1)"]


def settlements(link):
    return [dict(zip(each.ids, each.demands, strict=True)) for each in link.heard(Concluded)]


def in_mid_negotiation():
    link = Link(Market(SETTINGS, "t"))
    seats = link.join("high", "10*q"), link.join("low", "9*q")
    link.run(until=lambda: len(link.heard(RoundClosed)) == 3)
    return link, *seats


@pytest.mark.parametrize("dynamics", GENERAL)
def test_lost_and_doubled_messages_change_no_bit(dynamics):
    settings, dice = Settings("g^2 + g", dynamics=dynamics), random.Random(1)
    noisy = negotiate(settings, VALUATIONS, copies=lambda *_: dice.choice([0, 2, *[1] * 8]))
    assert noisy == negotiate(settings, VALUATIONS)


def test_order_of_joining_changes_no_bit():
    def settle(order):
        link = Link(Market(SETTINGS, "t"))
        for index in order:
            link.join(str(index), VALUATIONS[index])
        link.run()
        return link.heard(Concluded)

    assert settle([0, 1, 2]) == settle([2, 0, 1]) != []


def test_each_customer_gets_its_bill_once_though_receipts_are_lost():
    lost = iter([0, 0, 0])
    link = Link(Market(SETTINGS, "t"), lambda topic, _: next(lost, 1) if "receipt" in topic else 1)
    seat = link.join("alone", "10*q")
    link.run()
    (billed,) = link.heard(Billed, seat)
    assert (billed.bill.payment, billed.surplus) == pytest.approx((4.5 * 5.5, 45 - 4.5 * 5.5))
    assert next(lost, None) is None


def test_market_waits_for_its_quorum_then_renegotiates_on_every_change():
    link = Link(Market(SETTINGS, "t", expected=2))
    link.join("a", "7*q")
    link.run()
    assert settlements(link) == []
    seat = link.join("b", "9*q")
    link.run()
    link.leave(seat)
    link.run()
    assert settlements(link) == [pytest.approx({"a": 0, "b": 4}), pytest.approx({"a": 3})]


def test_joining_in_mid_negotiation_starts_it_again():
    link, _, _ = in_mid_negotiation()
    link.join("highest", "11*q")
    link.run()
    assert settlements(link) == [pytest.approx({"high": 0, "highest": 5, "low": 0})]


def test_silent_customer_is_dropped_after_ten_seconds():
    link, high, _ = in_mid_negotiation()
    began = link.now
    del link.nodes[high]
    link.run(until=lambda: link.heard(Left))
    assert link.now - began == pytest.approx(10)
    link.run()
    assert settlements(link) == [pytest.approx({"low": 4})]


def test_will_of_a_replaced_connection_is_ignored():
    link, high, _ = in_mid_negotiation()
    link.send(high, link.nodes[high].connected("second", link.now))
    link.send(high, [Post(Goodbye(connection=link.connections[high]))])
    link.run()
    assert settlements(link) == [pytest.approx({"high": 4.5, "low": 0})]


def test_second_customer_with_the_same_id_is_refused():
    link, _, _ = in_mid_negotiation()
    twin = link.join("high", "99*q")
    link.run()
    assert "'high' is taken" in link.nodes[twin].failure
    assert settlements(link) == [pytest.approx({"high": 4.5, "low": 0})]


def test_reports_out_of_turn_are_ignored():
    link, high, _ = in_mid_negotiation()
    stranger = Delivery("stranger/x", Report(negotiation="t-1", round=4, q=50), 0)
    link.send(None, link.market.received(stranger, link.now))
    for negotiation, number in [("t-1", 3), ("t-1", 5), ("other", 4)]:
        link.send(high, [Post(Report(negotiation=negotiation, round=number, q=50))])
    link.run()
    assert max(closed.g for closed in link.heard(RoundClosed)) < 5


@pytest.mark.parametrize(
    ("q", "fault"),
    [
        ("NaN", "not-finite"),
        ("Infinity", "not-finite"),
        ("-1e999", "not-finite"),
        ("-1e13", "negative"),
        ("1e13", "too-large"),
        ("1" + "0" * 400, "too-large"),
        ('"1"', "malformed"),
        ("null", "malformed"),
        ("true", "malformed"),
        ("[1]", "malformed"),
        ("1,", "malformed"),
        ('1, "v": 2', "other-version"),
        ("1" + " " * 20000, "oversized"),
    ],
)
def test_faulty_report_is_told_by_its_kind(q, fault):
    topics, topic = Topics("m"), "commonwatt/m/from/a/b/report"
    payload = '{{"negotiation": "n", "round": 1, "later": 0, "q": {}}}'
    assert topics.decode(topic, payload.format(1).encode()).message.q == 1
    assert topics.decode(topic, payload.format(q).encode()).message.fault == fault
