"""Where a broker is, and how to log in to it."""

import ssl
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from commonwatt.errors import InputError

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


@cache
def _context_trusting(ca_file: Path | None) -> ssl.SSLContext:
    """Loading the authorities takes longer than a handshake, and a host makes thousands."""
    return ssl.create_default_context(cafile=ca_file)


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None  # trusted in place of the system's authorities
    other_servers: tuple[tuple[str, int], ...] = ()  # of the same cluster, to try in turn

    @classmethod
    def parse(cls, url: str, ca_file: Path | None = None) -> "BrokerAddress":
        """Several servers of one cluster are written mqtt://USER:PASSWORD@ONE:PORT,TWO:PORT."""
        start, separator, servers = url.strip().rpartition("@" if "@" in url else "//")
        first, *others = (
            cls._parse_one(start + separator + each.strip(), ca_file) for each in servers.split(",")
        )
        return replace(first, other_servers=tuple((each.host, each.port) for each in others))

    def next_server(self) -> "BrokerAddress":
        (host, port), *others = *self.other_servers, (self.host, self.port)
        return replace(self, host=host, port=port, other_servers=tuple(others))

    def starting_like(self, other: "BrokerAddress") -> "BrokerAddress":
        if not self.other_servers:
            return self
        return replace(self, host=other.host, port=other.port, other_servers=other.other_servers)

    @classmethod
    def _parse_one(cls, url: str, ca_file: Path | None) -> "BrokerAddress":
        try:
            parts = urlsplit(url)
            port = parts.port or _DEFAULT_PORTS[parts.scheme]
            host = (parts.hostname or "").encode("idna").decode()
            leftover = parts.path.strip("/") or parts.query or parts.fragment
            if not host or leftover or parts.scheme not in _DEFAULT_PORTS:
                raise ValueError
        except (KeyError, ValueError):
            # The URL may hold a password, so it is not repeated.
            raise InputError(
                "this is not a broker's URL. Write mqtt://HOST:PORT or "
                "mqtt://USER:PASSWORD@HOST:PORT, with mqtts:// for TLS. "
                "In a password, write / ? # as %2F %3F %23."
            ) from None
        username = unquote(parts.username) if parts.username else None
        password = unquote(parts.password) if parts.password else None
        if ca_file and parts.scheme != "mqtts":
            raise InputError("a CA file is only for TLS. Start the URL with mqtts://")
        ca_file = ca_file and ca_file.absolute()
        address = cls(host, port, parts.scheme == "mqtts", username, password, ca_file)
        if ca_file:
            address.tls_context()
        return address

    def tls_context(self) -> ssl.SSLContext:
        try:
            return _context_trusting(self.ca_file)
        except OSError as error:
            cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
            raise InputError(f"{self.ca_file}: {cause}. Name a certificate in PEM form.") from None

    def with_credentials(self) -> str:
        """The whole URL, password included."""
        login = ":".join(quote(part or "", safe="") for part in (self.username, self.password))
        return str(self).replace("://", f"://{login}@")

    def __str__(self) -> str:
        """The URL without credentials."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"
