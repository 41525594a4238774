"""Hosts in three network namespaces, on a three-node NATS cluster with TLS."""

import json
import secrets

import numpy as np
import pytest
import trustme
from namespaces import joined_hosts
from support import ROOT, wait_for

from commonwatt_lab.runtime.brokers import find_program

pytestmark = pytest.mark.slow

SITES = ["north", "east", "west"]
COUNT = 30
HOMES = f"""
utility.cost = "g^2 + g"
network.delay_ms = 10
[[populations]]
name = "home"
valuation = "a*q - 30*q^2"
count = {COUNT}
parameters.a = "spread(10, 11)"
"""


def test_market_settles_though_a_server_is_killed_in_mid_negotiation(start, tmp_path):
    authority = trustme.CA()
    passwords = {name: f"x{secrets.token_hex(8)}" for name in ["utility", *SITES]}
    (tmp_path / "homes.toml").write_text(HOMES)
    results = tmp_path / "market/results"
    with joined_hosts(3) as hosts:
        addresses = [hosts.address(site) for site in range(3)]

        def start_server(site):
            folder = tmp_path / SITES[site]
            folder.mkdir()
            authority.cert_pem.write_to_path(folder / "ca.pem")
            certificate = authority.issue_cert(addresses[site])
            certificate.private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
            env = {f"{name.upper()}_PASSWORD": each for name, each in passwords.items()}
            routes = json.dumps([f"nats-route://{each}:6222" for each in addresses])
            env |= {"NAME": SITES[site], "ADDRESS": f'"{addresses[site]}"', "ROUTES": routes}
            command = hosts.inside(site, find_program("embedded"))
            return start(
                "-c", ROOT / "examples/cluster/nats.conf", command=command, env=env, cwd=folder
            )

        def start_node(site, login, *arguments):
            nearest_first = ",".join(addresses[site:] + addresses[:site])
            env = {
                "COMMONWATT_BROKER": f"mqtts://{login}:{passwords[login]}@{nearest_first}",
                "COMMONWATT_CA_FILE": str(tmp_path / "north/ca.pem"),
            }
            return start(*arguments, "--wait", 90, command=hosts.commonwatt(site), env=env)

        servers = [start_server(site) for site in range(3)]
        utility = start_node(
            0, "utility", "utility", "--customers", 21, "--once", "--drop-after-s", 60
        )
        for site, name in enumerate(SITES):
            aggregate = ["--aggregate"] * (name == "west")
            start_node(
                site, name, "host", tmp_path / "homes.toml", "--part", f"{site + 1}/3", *aggregate
            )
        rounds = results / "rounds.csv"
        wait_for(lambda: rounds.exists() and rounds.read_text().count("\n") > 5)
        servers[1].kill()
        assert "settled" not in utility.out
        assert utility.wait(200) == 0, utility.err
    assert " left" not in utility.err
    (record,) = (json.loads(each.read_text()) for each in results.glob("settlements/*.json"))
    demands = {each["id"]: each["q"] for each in record["customers"]}
    g = COUNT * 9.5 / (60 + 2 * COUNT)  # a − 60q = 2g + 1
    expected = (np.linspace(10, 11, COUNT) - 2 * g - 1) / 60
    assert [demands[f"home-{n + 1}"] for n in range(COUNT)] == pytest.approx(expected, rel=1e-8)
