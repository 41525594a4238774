"""Coverage-guided fuzzing of message handling, on both sides, from the bytes on the wire.

python tests/fuzz/messages.py -max_total_time=300
"""

import base64
import json
import math
import sys
import warnings
from contextlib import closing

import atheris
import numpy as np

with atheris.instrument_imports(include=["commonwatt", "customer_agent", "utility_node"]):
    from commonwatt.economics.rules import Dynamics, Game, Incentive, Policy
    from commonwatt.protocol.messages import (
        KeyOffer,
        MaskedReport,
        PeriodSignal,
        PlainReport,
        Signal,
        SignalKind,
    )
    from commonwatt.protocol.node import Post
    from commonwatt.protocol.topics import Topics
    from customer_agent.customer import CustomerNode
    from customer_agent.devices.equipment import Equipment
    from customer_agent.devices.loads import Loads
    from customer_agent.fleet.fleet import Fleet
    from customer_agent.fleet.schedules import Schedules
    from customer_agent.preferences import DayPreferences, Preferences
    from customer_agent.valuations.valuation import parse_valuation
    from utility_node.events import Concluded
    from utility_node.market import Market
    from utility_node.settings import Settings
    from utility_node.storage.journal import Journal

COSTS = ["g^2 + g", "2*g", "exp(g) - 1", "max(g, 3*g - 2)", "g/(5 - g)", "0"]
COSTS += ["supply(1; 0 0; 1 0; 1 2; 4 3)", "log(g)", "-g", "(", "supply(1; 0"]
NUMBERS = [0, 1, 0.5, 2, 5e-324, 1e-30, 1e-12, 1e11, 1e12, 1e308, -1, math.nan, 10**400]
KEYS = [bytes([at + 1]) * 32 for at in range(3)] + [bytes(32)]  # the last is unusable
VALUATIONS = [parse_valuation(each) for each in ("9*q", "sqrt(q)", "9*q - q^2", "min(3*q, 1)")]


def payload_of(data, fields):
    """Mostly sound in form; at times with a stray value, or stray bytes."""
    manner = data.ConsumeIntInRange(0, 19)
    if manner == 18:
        stray = data.PickValueInList([None, [], {}, "", True, "\ud800", "\0", *NUMBERS])
        fields[data.PickValueInList([*fields, "v"])] = stray
    return data.ConsumeBytes(40) if manner == 19 else json.dumps(fields).encode()


def number(data):
    return data.PickValueInList(NUMBERS) if data.ConsumeBool() else abs(data.ConsumeRegularFloat())


def numbers(data):
    return [number(data) for _ in range(data.PickValueInList([2, 2, 2, 2, 0, 1, 3]))]


def as_text(raw):
    return base64.b64encode(raw).decode()


def unmasked(q):
    """Zeros are masks like any others, and they cancel."""
    fields = [*(q if isinstance(q, list) else [q]), 0]
    whole = (int(min(each, 1e30) * 2**128) % 2**192 if each == each else 1 for each in fields)
    return as_text(b"".join(each.to_bytes(24, "little") for each in whole))


def try_utility(data):
    dynamics = data.PickValueInList(list(Dynamics))
    periods = 2 if dynamics is Dynamics.ACCELERATED else data.ConsumeIntInRange(1, 2)
    in_step = dynamics is Dynamics.PROBE or periods > 1
    policy = Policy.ALL if in_step else data.PickValueInList(list(Policy))
    reporting, usual = ("report", 1) if periods == 1 else ("period-report", [1, 2])
    rules = data.PickValueInList(list(Game)), data.PickValueInList(list(Incentive)[:2])
    settings = Settings(
        data.PickValueInList(COSTS[:7]),
        *rules,
        dynamics,
        policy=policy,
        quorum=0.5,
        periods=periods,
        privacy="masked" if policy is Policy.ALL and data.ConsumeBool() else "plain",
    )
    reporting = "masked-report" if settings.masked else reporting
    topics, now, asked, last = Topics("m"), 0.0, {}, {}
    with closing(Journal(None)) as journal:
        options = {"once": data.ConsumeBool(), "personal_logins": data.ConsumeBool()}
        market = Market(settings, "t", recovered=journal.recall(), **options)

        def carry_out(outputs):
            for output in outputs:
                if not isinstance(output, Post):
                    journal.note(output)
                    if isinstance(output, Concluded) and not output.failure:
                        assert all(map(math.isfinite, output.accounts.payments))
                elif isinstance(output.message, Signal | PeriodSignal):
                    asked[output.seat] = asked[None] = output.message
                else:
                    asked["terms"] = getattr(output.message, "negotiation", asked.get("terms"))
                    topics.encode(output)

        def send(seat, name, payload):
            if delivery := topics.decode(f"commonwatt/m/from/{seat}/{name}", payload):
                carry_out(market.received(delivery, now))

        def report(seat):
            signal = asked.get(seat, asked.get(None))
            occasion = signal.occasion if signal else ("t-1", 1)
            q = last.get(seat, usual)
            return {"negotiation": occasion[0], "round": occasion[1], "q": q, "masked": unmasked(q)}

        def take_part(seat):
            about = {"negotiation": asked.get("terms"), "key": as_text(KEYS[seats.index(seat)])}
            about |= {
                "page": 0,
                "pages": 1,
                "ids": ["x"],
                "q": np.ravel(report(seat)["q"]).tolist(),
            }
            for name in ("key", "items") if settings.masked else ():
                send(seat, name, payload_of(data, dict(about)))

        seats = ["a/x", "b/x", "c/x", "a/y"]
        while data.remaining_bytes() and not market.finished:
            seat, action = data.PickValueInList(seats), data.ConsumeIntInRange(0, 7)
            if action == 0:
                hello = {"id": seat[0], "connection": "c", "revision": data.ConsumeIntInRange(0, 1)}
                hello |= {"masks": settings.masked, "crowd": data.PickValueInList([0, 0, 0, 2, 3])}
                send(seat, "hello", payload_of(data, hello))
            elif action == 1:
                send(
                    seat,
                    "goodbye",
                    payload_of(data, {"connection": "c", "will": data.ConsumeBool()}),
                )
            elif action == 2:
                send(
                    seat, "receipt", payload_of(data, {"negotiation": report(seat)["negotiation"]})
                )
            elif action == 3:
                last[seat] = number(data) if periods == 1 else numbers(data)
                send(seat, reporting, payload_of(data, report(seat)))
            elif action == 4:
                for each in seats * data.ConsumeIntInRange(1, 8):
                    send(each, reporting, json.dumps(report(each)).encode())
                for each in seats:
                    take_part(each)
            elif action == 5:
                carry_out(market.connected("c", now))
            else:
                end, wakes = now + data.PickValueInList([0.05, 0.3, 2, 15]), 0
                while market.wake_at <= end and not market.finished:
                    now, wakes = max(now, market.wake_at), wakes + 1
                    carry_out(market.wake(now))
                    assert wakes < 1000, "it spins"
                now = end


def try_customer(data):
    most = data.PickValueInList([None, 3.0])
    valuation, periods = data.PickValueInList(VALUATIONS), data.ConsumeIntInRange(1, 2)
    preferences = Preferences(valuation, max=most)
    if periods == 2 and data.ConsumeBool():
        car = Loads(np.array([0]), np.array([1.0]), np.ones((1, 2)), np.array([0]))
        preferences = DayPreferences(
            Schedules(Fleet.of([valuation] * 2), Equipment.none(2, loads=car))
        )
    customer = CustomerNode("a", preferences, crowd=(crowd := data.PickValueInList([0, 0, 1, 3])))
    topics, count, own, masked = Topics("m", "a/x"), 0, {}, {}
    customer.connected("c", 0)
    while data.remaining_bytes() and not customer.finished:
        name = data.PickValueInList(
            [
                "terms",
                "masked-terms",
                "keys",
                "itemise",
                *["signal"] * 5,
                "bill",
                "roll-call",
                "welcome",
            ]
        )
        fields = {"negotiation": data.PickValueInList(["m", "n"])}
        if name.endswith("terms"):
            choices = {"cost": COSTS, "game": Game, "incentive": Incentive, "dynamics": Dynamics}
            choices |= {
                "customers": [1, 2, 1000, 10**400],
                "logit_noise": NUMBERS,
                "periods": [periods],
            }
            fields |= {key: data.PickValueInList(list(each)) for key, each in choices.items()}
        elif name == "signal":
            count += data.PickValueInList([1, 1, 1, 0, -1])
            fields |= {"round": count, "kind": data.PickValueInList(list(SignalKind))}
            fields["value"] = number(data)
            if periods == 2:
                name, fields["kinds"] = "period-signal", [fields["kind"]]
                fields |= {"values": numbers(data), "weights": numbers(data)}
                fields["stiffness"] = fields["value"]
        elif name == "keys":
            listed = [own.get(fields["negotiation"], b""), *KEYS[: data.ConsumeIntInRange(0, 4)]]
            fields["keys"] = as_text(b"".join(sorted(listed, reverse=data.ConsumeBool())))
        elif name == "itemise":
            fields["pages"] = [0]
        elif name == "bill":
            fields |= {key: number(data) for key in ("q", "g", "price", "incentive", "payment")}
        delivery = topics.decode(f"commonwatt/m/all/{name}", payload_of(data, fields))
        for output in customer.received(delivery, 0):
            if not isinstance(output, Post):
                continue
            topics.encode(output)
            assert not (crowd and isinstance(output.message, PlainReport)), "a plain report"
            if isinstance(sent := output.message, KeyOffer):
                own[sent.negotiation] = sent.key
            elif isinstance(sent, MaskedReport):
                occasion = own[sent.negotiation], sent.round
                assert masked.setdefault(occasion, sent) == sent, "a mask served twice"


def try_either(raw):
    data = atheris.FuzzedDataProvider(raw)
    (try_utility if data.ConsumeBool() else try_customer)(data)


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    atheris.Setup([*sys.argv, "-max_len=300", "-len_control=0", "-timeout=10"], try_either)
    atheris.Fuzz()
