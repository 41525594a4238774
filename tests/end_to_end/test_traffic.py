"""What crosses the broker, as an eavesdropper on every topic sees it."""

import json
from collections import Counter

import jsonschema
import pytest
from support import ROOT, wait_for, write_scenario

from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.connection import Connection

pytestmark = pytest.mark.slow

VALUATIONS = {"a": "13.37137*log(1+q)", "b": "4.24242*sqrt(q)", "c": "7.70077*tanh(q)"}
SCHEMAS = ROOT / "docs/schemas"
ROUND_ENVELOPE = {"v", "negotiation", "round"}
FIELDS = {
    "signal": ROUND_ENVELOPE | {"kind", "value"},
    "report": ROUND_ENVELOPE | {"q"},
    "terms": {
        "v",
        "negotiation",
        "cost",
        "game",
        "incentive",
        "dynamics",
        "customers",
        "h",
        "logit_noise",
        "period_minutes",
    },
    "bill": {"v", "negotiation", "q", "g", "price", "incentive", "payment"},
    "receipt": {"v", "negotiation"},
    "hello": {"v", "id", "connection", "revision", "masks"},
    "goodbye": {"v", "connection"},
    "welcome": {"v"},
    "roll-call": {"v"},
    "closing": {"v", "failure"},
}


@pytest.mark.parametrize("dynamics", ["best-response", "probe"])
def test_rounds_carry_one_number_and_nothing_carries_a_valuation(
    open_broker, start, tmp_path, dynamics
):
    scenario = write_scenario(tmp_path, VALUATIONS, dynamics=dynamics)
    traffic = []

    def has_closed():
        while arrived := tap.receive(0.05):
            traffic.extend(arrived)
        return any(topic.endswith("/closing") for topic, _ in traffic)

    with Connection(BrokerAddress.parse(open_broker.url), ["#"]) as tap:
        launcher = start("run", scenario, "--broker", open_broker.url, "--json")
        wait_for(has_closed)
    assert launcher.wait(60) == 0
    result = json.loads(launcher.out)

    messages = [(topic.rpartition("/")[2], json.loads(payload)) for topic, payload in traffic]
    for name, fields in messages:
        assert set(fields) == FIELDS[name]
        jsonschema.validate(fields, json.loads((SCHEMAS / f"{name}.json").read_text()))
        if name in ("signal", "report"):
            numbers = [v for k, v in fields.items() if k not in ROUND_ENVELOPE | {"kind"}]
            assert [type(number) for number in numbers] == [float]
    for secret in ("13.37137", "4.24242", "7.70077", "log(", "sqrt", "tanh"):
        assert not any(secret.encode() in payload for _, payload in traffic)

    distinct = Counter(topic.rpartition("/")[2] for topic, _ in set(traffic))
    assert (distinct["signal"], distinct["report"]) == (result["rounds"], 3 * result["rounds"])
    billed = {fields["payment"] for name, fields in messages if name == "bill"}
    assert billed == {customer["payment"] for customer in result["customers"]}
