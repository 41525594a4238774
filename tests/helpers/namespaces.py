"""Hosts on one machine: network namespaces of the test's own, joined by a bridge in another."""

import secrets
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True, capture_output=True)


class Hosts:
    def __init__(self, stem):
        self._stem = stem

    def name(self, host):
        return f"{self._stem}-{host}"

    def address(self, host):
        return f"10.77.0.{host + 1}"

    def inside(self, host, *command):
        return ["ip", "netns", "exec", self.name(host), *command]

    def commonwatt(self, host):
        return self.inside(host, sys.executable, "-m", "commonwatt_lab")

    def partition(self, host):
        """Its packets vanish, and no socket is told."""
        ip("-n", self.name("switch"), "link", "set", f"port{host}", "nomaster")

    def heal(self, host):
        ip("-n", self.name("switch"), "link", "set", f"port{host}", "master", "bridge0")


@contextmanager
def joined_hosts(count):
    hosts = Hosts(f"commonwatt-{secrets.token_hex(3)}")
    switch = hosts.name("switch")
    if (
        not shutil.which("ip")
        or subprocess.run(["ip", "netns", "add", switch], capture_output=True).returncode
    ):
        pytest.skip("network namespaces need iproute2 and root")
    with ExitStack() as stack:
        stack.callback(ip, "netns", "del", switch)
        ip("-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
        for host in range(count):
            name, port = hosts.name(host), f"port{host}"
            ip("netns", "add", name)
            stack.callback(ip, "netns", "del", name)
            ip(
                "-n",
                switch,
                "link",
                "add",
                port,
                "up",
                "type",
                "veth",
                "peer",
                "eth0",
                "netns",
                name,
            )
            hosts.heal(host)
            ip("-n", name, "address", "add", f"{hosts.address(host)}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                ip("-n", name, "link", "set", device, "up")
        yield hosts
