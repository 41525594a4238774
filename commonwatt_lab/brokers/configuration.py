"""Writes a broker's configuration from the files in broker/ and a set of logins."""

import base64
import hashlib
import os
import secrets
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from string import Template

from commonwatt.files import write_whole
from utility_node.logins import UTILITY_LOGIN, customer_login

_write = partial(write_whole, private=True)
_HASH_ROUNDS = 101  # Mosquitto's own default; the passwords are long and random


def new_passwords(customers: int) -> dict[str, str]:
    """A login and password for the utility, then for each customer."""
    logins = [UTILITY_LOGIN, *map(customer_login, range(1, customers + 1))]
    return {login: secrets.token_hex(16) for login in logins}


def write_mosquitto(
    folder: Path, port: int, passwords: Mapping[str, str], interface: str = "127.0.0.1"
) -> list[str]:
    """Returns the arguments that start the broker, with `folder` as its working directory."""
    entries = (f"{login}:{_hashed(password)}\n" for login, password in passwords.items())
    _write(folder / "passwords", "".join(entries))
    _write(folder / "mosquitto.acl", _shipped("mosquitto.acl"))
    own = [f"listener {port} {interface}", "password_file passwords", "acl_file mosquitto.acl"]
    own.append("use_username_as_clientid true")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        own.append("user root")  # or it becomes a user who cannot read this folder
    _write(folder / "mosquitto.conf", "\n".join([*own, _shipped("mosquitto.conf")]))
    return ["-c", "mosquitto.conf"]


def write_nats(folder: Path, port: int, passwords: Mapping[str, str]) -> list[str]:
    customer = Template(_shipped("nats-customer.conf"))
    customers = "".join(
        customer.substitute(login=login, password=password)
        for login, password in passwords.items()
        if login != UTILITY_LOGIN
    )
    configuration = Template(_shipped("nats.conf")).substitute(
        port=port, utility_password=passwords[UTILITY_LOGIN], customers=customers
    )
    _write(folder / "nats.conf", configuration)
    return ["-c", "nats.conf"]


def _shipped(name: str) -> str:
    """A checkout has the files in broker/; a wheel carries them in this package."""
    here = Path(__file__).parent
    folder = here / "templates" if (here / "templates").is_dir() else here.parents[1] / "broker"
    return (folder / name).read_text(encoding="utf-8")


def _hashed(password: str) -> str:
    """As mosquitto_passwd writes it: PBKDF2-SHA512 with a 12-byte salt."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
    return (
        f"$7${_HASH_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
    )
