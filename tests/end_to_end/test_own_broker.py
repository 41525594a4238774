"""Brokers that users run themselves: logins, configurations and certificates."""

import os
import shutil
import ssl
import subprocess
from contextlib import ExitStack

import pytest
import trustme
from support import (
    ROOT,
    OpenBroker,
    commonwatt,
    commonwatt_json,
    needs_mosquitto,
    wait_for,
    write_scenario,
)

from commonwatt.transport.address import BrokerAddress, TlsFiles
from commonwatt.transport.connection import BrokerRefusalError, Connection
from commonwatt_lab import paper_example, run
from commonwatt_lab.runtime.brokers import write_mosquitto
from commonwatt_lab.runtime.preflight import check_broker

LOGINS = ["utility", "ann.lee", "bo@coop.example", "jörg", "ann lee"]
RULES = f"acl_file {ROOT / 'broker/mosquitto.acl'}\nuser root\n"
SHIPPED = "password_file passwords\n" + RULES + (ROOT / "broker/mosquitto.conf").read_text()
TWO = ["--customers", 2, "--dynamics", "probe"]
G_OF_TWO = pytest.approx(2.076034, abs=1e-6)


@pytest.fixture
def mosquitto(tmp_path):
    """Starts one with just these lines. Every login's password is pw."""
    write_mosquitto(tmp_path, 1, dict.fromkeys(LOGINS, "pw"))
    with ExitStack() as stack:

        def start_one(lines):
            started = OpenBroker("mosquitto", tmp_path, instead=lines)
            stack.callback(started.stop)
            return started

        yield start_one


def as_user(broker, login):
    return f"mqtt://{login.replace('@', '%40')}:pw@127.0.0.1:{broker.port}"


@needs_mosquitto
def test_logins_as_people_have_them_pass_the_access_rules(mosquitto, start):
    broker = mosquitto(SHIPPED + "use_username_as_clientid true\n")
    utility = start("utility", "--broker", as_user(broker, "utility"), "--customers", 3)
    *_, spaced = (
        start("agent", "--valuation", "7*q", "--broker", as_user(broker, login))
        for login in LOGINS[1:]
    )
    wait_for(lambda: "with 3 customers: total demand 3.000000" in utility.out)
    wait_for(lambda: "the login 'ann lee' cannot stand in a topic" in spaced.err)


@pytest.mark.slow
def test_login_with_a_point_works_on_either_broker(open_broker):
    assert commonwatt_json("run", *TWO, "--broker", as_user(open_broker, "a.b"))["g"] == G_OF_TWO


@pytest.mark.slow
@needs_mosquitto
def test_run_works_on_the_shipped_configuration(mosquitto):
    broker = mosquitto(SHIPPED)
    result = commonwatt_json("run", *TWO, "--broker", as_user(broker, "utility"))
    assert (result["g"], result["warnings"]) == (G_OF_TWO, [])
    refused = commonwatt_json("run", "--broker", as_user(broker, "ann.lee"), status=1)
    assert "use the login 'utility'" in refused["failure"]


@needs_mosquitto
def test_one_connection_for_each_login_is_named_as_the_cause(mosquitto, tmp_path):
    url = as_user(mosquitto(SHIPPED + "use_username_as_clientid true\n"), "utility")
    scenario = write_scenario(tmp_path, {"a": "q", "b": "q"})
    for command in ("run", "host"):
        refused = commonwatt(command, scenario, "--broker", url)
        assert refused.returncode == 1
        assert "use a listener without use_username_as_clientid" in refused.stderr


@needs_mosquitto
@pytest.mark.alone  # it reads the clock, so it must have the machine to itself
def test_run_points_out_a_broker_that_delays_small_messages(mosquitto):
    stock = commonwatt("run", *TWO, "--json", "--broker", mosquitto("allow_anonymous true\n").url)
    assert "set_tcp_nodelay true" in stock.stdout
    assert "set_tcp_nodelay true" in stock.stderr
    mended, warnings = mosquitto("allow_anonymous true\nset_tcp_nodelay true\n"), []
    check_broker(BrokerAddress.parse(mended.url), warnings.append)
    assert warnings == []


@pytest.fixture
def recipe(tmp_path):
    """The certificates that `man mosquitto-tls` makes. The client's key has a password."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")

    def openssl(words):
        subprocess.run(["openssl", *words.split()], cwd=tmp_path, check=True, capture_output=True)

    key = "-newkey rsa:2048 -keyout {0}.key -subj /CN={1}".format
    openssl(f"req -new -x509 -days 2 -extensions v3_ca -nodes {key('ca', 'ca')} -out ca.crt")
    for name, common_name in [("server", "localhost"), ("utility", "utility"), ("ann", "ann.lee")]:
        secret = "-passout pass:secret" if name == "ann" else "-nodes"
        openssl(f"req -new {secret} {key(name, common_name)} -out {name}.csr")
        openssl(
            f"x509 -req -in {name}.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out {name}.crt"
        )
    return "cafile ca.crt\ncertfile server.crt\nkeyfile server.key\nset_tcp_nodelay true\n" + RULES


@needs_mosquitto
def test_authority_from_mosquittos_recipe_is_accepted(mosquitto, recipe, tmp_path, monkeypatch):
    usual = ssl.create_default_context

    def as_in_python_3_13(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    port, trust = mosquitto(recipe + "allow_anonymous true").port, TlsFiles(tmp_path / "ca.crt")
    Connection(BrokerAddress.parse(f"mqtts://localhost:{port}", trust)).close()
    with pytest.raises(BrokerRefusalError, match="For an IP address, it needs"):
        Connection(BrokerAddress.parse(f"mqtts://127.0.0.1:{port}", trust))
    with pytest.raises(BrokerRefusalError, match="Name the authority that signed it"):
        Connection(BrokerAddress.parse(f"mqtts://localhost:{port}"))


@pytest.mark.slow
@needs_mosquitto
def test_client_certificates_are_logins(mosquitto, recipe, tmp_path, start):
    broker = mosquitto(recipe + "require_certificate true\nuse_identity_as_username true\n")
    url = f"mqtts://localhost:{broker.port}"
    env = {"COMMONWATT_BROKER": url, "COMMONWATT_CA_FILE": "ca.crt"}

    def certificate(name):
        return "--cert-file", f"{name}.crt", "--key-file", f"{name}.key"

    def refusal(*flags):
        flags = "agent", "--made-up", "--wait", 0, *flags
        return commonwatt(*flags, env=os.environ | env, cwd=tmp_path).stderr.splitlines()[-1]

    assert "name one with --cert-file" in refusal()
    assert "Put its password in COMMONWATT_KEY_PASSWORD" in refusal(*certificate("ann"))
    assert "utility.crt: it holds no key in PEM form" in refusal("--cert-file", "utility.crt")
    assert "ann.key: it holds no certificate" in refusal("--cert-file", "ann.key")
    assert "none.key: cannot be read" in refusal(*certificate("ann")[:3], "none.key")
    assert "Name that with --cert-file" in refusal("--key-file", "ann.key")

    start("utility", *certificate("utility"), env=env, cwd=tmp_path)
    env["COMMONWATT_KEY_PASSWORD"] = "secret"
    ann = start("agent", "--valuation", "7*q", *certificate("ann"), env=env, cwd=tmp_path)
    wait_for(lambda: "settled: demand 3.000000" in ann.out)
    files = {"ca_file": "ca.crt", "cert_file": "utility.crt", "key_file": "utility.key"}
    result = run(paper_example(2), broker=url, **{k: tmp_path / v for k, v in files.items()})
    assert result.g == G_OF_TWO


@pytest.mark.slow
def test_client_certificate_with_its_key_in_one_file(broker, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for name in ("server", "client"):
        issued = authority.issue_cert("127.0.0.1")
        issued.private_key_and_cert_chain_pem.write_to_path(tmp_path / f"{name}.pem")
    started = OpenBroker(broker, tmp_path, certificate="server.pem", clients_signed_by="ca.pem")
    try:
        flags = "run", *TWO, "--broker", started.url, "--ca-file", tmp_path / "ca.pem"
        assert "--cert-file" in commonwatt_json(*flags, status=1)["failure"]
        assert commonwatt_json(*flags, "--cert-file", tmp_path / "client.pem")["g"] == G_OF_TWO
    finally:
        started.stop()
