"""Where a broker is, and how to log in to it."""

from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from commonwatt.errors import InputError

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, url: str) -> "BrokerAddress":
        try:
            parts = urlsplit(url.strip())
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
        return cls(host, port, parts.scheme == "mqtts", username, password)

    def __str__(self) -> str:
        """The URL without credentials."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"
