"""What our own brokers refuse. Each refusal is followed by the same thing done by someone who is
entitled to it, which shows that the test would have seen it."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import pytest
import trustme
from link import Link
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from support import OpenBroker, commonwatt, commonwatt_json, wait_for

from commonwatt import RunError
from commonwatt.transport.connection import BrokerRefusalError, Connection
from commonwatt_lab.runtime.brokers import local_broker, new_passwords
from customer_agent.customer import CustomerNode
from utility_node.market import Market
from utility_node.settings import Settings

M = "commonwatt/main"
VICTIM, SNOOP = "c1", "c2"


@pytest.fixture
def private(broker, tmp_path):
    with local_broker([broker], tmp_path, new_passwords(2)) as started:
        yield started


@pytest.fixture
def connect(private):
    with ExitStack() as stack:
        yield lambda login, *topics, will=None, qos=0: stack.enter_context(
            Connection(private.address(login), topics, will, qos)
        )


def heard_up_to(connection, last_payload):
    heard = []

    def has_last():
        heard.extend(payload.decode() for _, payload in connection.receive(0.05))
        return last_payload in heard

    wait_for(has_last)
    return heard


def handled(connection, utility, login):
    """Returns once the broker has dealt with everything that `login` has sent so far."""
    connection.publish(f"{M}/from/{login}/x/hello", "barrier")
    return heard_up_to(utility, "barrier")


@pytest.mark.slow
@pytest.mark.parametrize(
    "topic",
    [
        f"{M}/from/{VICTIM}/x/report",
        f"{M}/from/+/+/+",
        f"{M}/to/{VICTIM}/x/bill",
        f"{M}/to/+/+/+",
        f"{M}/+/+/+/+",
        f"{M}/#",
        "#",
        "$SYS/#",
    ],
)
@pytest.mark.parametrize("qos", [0, 1])
def test_customer_cannot_read_anothers_report_or_bill(connect, broker, topic, qos):
    connect = partial(connect, qos=qos)
    utility = connect("utility", f"{M}/from/+/+/+")
    victim = connect(VICTIM, f"{M}/to/{VICTIM}/x/+")
    if broker == "embedded":  # it refuses outright; Mosquitto accepts and delivers nothing
        with pytest.raises(BrokerRefusalError, match="refused a subscription"):
            connect(SNOOP, topic)
    snoop = connect(SNOOP, f"{M}/all/+", *[topic] * (broker == "mosquitto"))
    victim.publish(f"{M}/from/{VICTIM}/x/report", "report")
    heard_up_to(utility, "report")
    utility.publish(f"{M}/to/{VICTIM}/x/bill", "bill")
    heard_up_to(victim, "bill")
    utility.publish(f"{M}/all/signal", "public")
    assert heard_up_to(snoop, "public") == ["public"]


@pytest.mark.parametrize("topic", ["$MQTT/sub/#", "$MQTT/sub/+", "$MQTT/#"])
def test_customer_cannot_read_the_brokers_own_deliveries_at_qos_1(connect, topic):
    utility, victim = connect("utility", f"{M}/from/+/+/+", qos=1), connect(VICTIM, qos=1)
    try:
        snoop = connect(SNOOP, f"{M}/all/+", topic)
    except BrokerRefusalError:
        snoop = connect(SNOOP, f"{M}/all/+")
    victim.publish(f"{M}/from/{VICTIM}/x/report", "report")
    heard_up_to(utility, "report")
    utility.publish(f"{M}/all/signal", "public")
    assert heard_up_to(snoop, "public") == ["public"]


@pytest.mark.parametrize("name", ["report", "goodbye", "hello"])
def test_customer_cannot_speak_in_anothers_name(connect, name):
    utility, forger = connect("utility", f"{M}/from/+/+/+"), connect(SNOOP)
    forger.publish(f"{M}/from/{VICTIM}/x/{name}", "forged")
    assert handled(forger, utility, SNOOP) == ["barrier"]
    connect(VICTIM).publish(f"{M}/from/{VICTIM}/x/{name}", "real")
    assert heard_up_to(utility, "real") == ["real"]


@pytest.mark.parametrize("topic", [f"{M}/all/signal", f"{M}/to/{VICTIM}/x/refusal"])
def test_customer_cannot_pose_as_the_utility(connect, topic):
    utility, forger = connect("utility", f"{M}/from/+/+/+"), connect(SNOOP)
    victim = connect(VICTIM, f"{M}/all/+", f"{M}/to/{VICTIM}/x/+")
    forger.publish(topic, "forged")
    handled(forger, utility, SNOOP)
    utility.publish(topic, "real")
    assert heard_up_to(victim, "real") == ["real"]


def test_customer_cannot_evict_another_with_its_will(connect):
    utility = connect("utility", f"{M}/from/+/+/+")
    for login in (SNOOP, VICTIM):
        try:
            connect(login, will=(f"{M}/from/{VICTIM}/x/goodbye", login))._socket.shutdown(2)
        except RunError:
            assert login == SNOOP
    assert heard_up_to(utility, VICTIM) + handled(connect(SNOOP), utility, SNOOP) == [
        VICTIM,
        "barrier",
    ]


def test_customer_cannot_evict_anyone_by_taking_a_client_id(private, connect, broker):
    utility = connect("utility", f"{M}/from/+/+/+")
    victim = connect(VICTIM, f"{M}/all/+")
    real_id = victim._client._client_id.decode()
    assert len(real_id) == 22  # 88 random bits: all that protects it on the embedded broker
    for client_id in [VICTIM, "utility", *[real_id] * (broker == "mosquitto")]:
        client = Client(CallbackAPIVersion.VERSION2, client_id)
        client.username_pw_set(SNOOP, private.passwords[SNOOP])
        client.connect("127.0.0.1", private.port)
        wait_for(lambda client=client: client.loop(0.05) == 0 and client.is_connected())
        client.disconnect()
    utility.publish(f"{M}/all/signal", "still here")
    assert heard_up_to(victim, "still here") == ["still here"]


def test_only_ones_own_password_gets_in(private):
    address = private.address(SNOOP)
    for login in [{"username": None}, {"username": "utility"}, {"password": ""}]:
        with pytest.raises(BrokerRefusalError, match="refused the login"):
            Connection(replace(address, **login))
    Connection(address).close()


def test_one_login_is_one_customer():
    link = Link(Market(Settings("g^2 + g"), "t", personal_logins=True))
    seat = link.join("first", "7*q")
    link.run()
    twin_seat, twin = seat.replace("/x", "/y"), CustomerNode("second", None)
    link.plug_in(twin_seat, twin, "c")
    link.run()
    assert "this login is in use" in twin.failure


@pytest.fixture
def over_tls(broker, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    certificate = authority.issue_cert("127.0.0.1")
    certificate.private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    started = OpenBroker(broker, tmp_path, certificate="server.pem")
    yield started.url
    started.stop()


@pytest.mark.slow
def test_tls(over_tls, tmp_path):
    trusting = "--ca-file", tmp_path / "ca.pem"
    result = commonwatt_json("run", "--broker", over_tls, *trusting)
    assert result["g"] == pytest.approx(3.413862, abs=1e-6)

    misnamed = over_tls.replace("127.0.0.1", "localhost")
    for options in [(over_tls,), (misnamed, *trusting)]:
        refused = commonwatt("agent", "--made-up", "--broker", *options)
        assert refused.returncode == 1
        assert "is not trusted" in refused.stderr
