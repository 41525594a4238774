"""Where a broker is, and how to log in to it."""

from dataclasses import dataclass, field, replace
from urllib.parse import quote, unquote, urlsplit

from commonwatt.errors import InputError
from commonwatt.transport.tls import TlsFiles, common_name, context_for

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_NO_FILES = TlsFiles()


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls_files: TlsFiles = _NO_FILES
    other_servers: tuple[tuple[str, int], ...] = ()  # of the same cluster, to try in turn

    @classmethod
    def parse(cls, url: str, tls_files: TlsFiles = _NO_FILES) -> "BrokerAddress":
        """Several servers of one cluster are written mqtt://USER:PASSWORD@ONE:PORT,TWO:PORT."""
        start, separator, servers = url.strip().rpartition("@" if "@" in url else "//")
        first, *others = (cls._parse_one(start + separator + s.strip()) for s in servers.split(","))
        if any(tls_files):
            if not first.tls:
                raise InputError("certificates are only for TLS. Start the URL with mqtts://")
            context_for(tls_files)  # a faulty file is refused before anything starts
        other_servers = tuple((each.host, each.port) for each in others)
        return replace(first, tls_files=tls_files, other_servers=other_servers)

    @property
    def login(self) -> str | None:
        """The name by which the broker's access rules know this client."""
        cert_file = self.tls_files.cert_file
        return self.username or (common_name(cert_file) if cert_file else None)

    def next_server(self) -> "BrokerAddress":
        (host, port), *others = *self.other_servers, (self.host, self.port)
        return replace(self, host=host, port=port, other_servers=tuple(others))

    def starting_like(self, other: "BrokerAddress") -> "BrokerAddress":
        if not self.other_servers:
            return self
        return replace(self, host=other.host, port=other.port, other_servers=other.other_servers)

    @classmethod
    def _parse_one(cls, url: str) -> "BrokerAddress":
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
        return cls(host, port, parts.scheme == "mqtts", username, password)

    def with_credentials(self) -> str:
        """The whole URL, password included."""
        login = ":".join(quote(part or "", safe="") for part in (self.username, self.password))
        return str(self).replace("://", f"://{login}@")

    def __str__(self) -> str:
        """The URL without credentials."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"
