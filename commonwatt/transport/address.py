"""Where a broker is, how to trust it, and how to log in to it."""

import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from commonwatt.errors import InputError

KEY_PASSWORD = "COMMONWATT_KEY_PASSWORD"
OptionalPath = str | os.PathLike[str] | None
_EXPIRED, _NOT_YET_VALID, _OTHER_HOST, _OTHER_ADDRESS = 10, 9, 62, 64  # OpenSSL's codes


class TlsFiles(NamedTuple):
    """The certificates for a TLS connection."""

    ca_file: Path | None = None  # trusted in place of the system's authorities
    cert_file: Path | None = None  # the client's certificate
    key_file: Path | None = None  # its key, unless that is in the same file

    @classmethod
    def of(cls, *paths: OptionalPath) -> "TlsFiles":
        """From paths in any form, made absolute."""
        return cls(*(Path(each).absolute() if each else None for each in paths))


@cache  # loading the files takes longer than a handshake, and a host makes thousands
def context_for(files: TlsFiles) -> ssl.SSLContext:
    """The TLS settings for these files. Raises InputError if one is unusable."""
    ca_file, cert_file, key_file = files
    with _explained(ca_file, "it holds no certificate. Name one in PEM form."):
        context = ssl.create_default_context(cafile=ca_file)
    if ca_file:
        # Python 3.13 began to demand extensions that Mosquitto's recipe for a CA leaves out.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if key_file and not cert_file:
        raise InputError("a key goes with a client certificate. Name that with --cert-file.")
    if cert_file:
        common_name(cert_file)  # so that a fault of this file is not laid on the key
        with _explained(key_file or cert_file, _key_fault(cert_file, key_file or cert_file)):
            # With no password at all, OpenSSL would ask for one on the terminal, in every node.
            context.load_cert_chain(cert_file, key_file, os.environ.get(KEY_PASSWORD, ""))
    return context


def _key_fault(cert_file: Path, key_file: Path) -> str:
    """What is wrong if OpenSSL cannot load the pair. Its own error does not say."""
    with suppress(OSError):
        if b"ENCRYPTED" in (pem := key_file.read_bytes()):
            return (
                f"it is locked, or no key of {cert_file.name}. Put its password in {KEY_PASSWORD}."
            )
        if b"PRIVATE KEY" in pem:
            return f"it is not the key of {cert_file.name}. Name the one that was made with it."
    return f"it holds no key in PEM form. Name the key of {cert_file.name} with --key-file."


@cache
def common_name(cert_file: Path) -> str | None:
    """What a broker takes for the login of a client with this certificate."""
    from cryptography import x509  # slow to import, and seldom needed

    with _explained(cert_file, "it holds no certificate. Name one in PEM form."):
        subject = x509.load_pem_x509_certificate(cert_file.read_bytes()).subject
    names = subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return str(names[0].value) if names else None


def remedy_for(error: ssl.SSLCertVerificationError) -> str:
    """What to do about a broker's certificate that is not trusted."""
    if error.verify_code in (_OTHER_HOST, _OTHER_ADDRESS):
        return (
            "Use the host name that it bears. For an IP address, it needs that address as a "
            "subjectAltName."
        )
    if error.verify_code in (_EXPIRED, _NOT_YET_VALID):
        return "Check this machine's clock, or renew the certificate or its authority's."
    return (
        "Name the authority that signed it with --ca-file. The two must not have the same subject."
    )


@contextmanager
def _explained(path: Path | None, unusable: str) -> Iterator[None]:
    try:
        yield
    except (ssl.SSLError, ValueError):
        raise InputError(f"{path}: {unusable}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None


_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_NO_FILES = TlsFiles()


@dataclass(frozen=True)
class BrokerAddress:
    """A broker, or a cluster of them, with the login to use there."""

    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls_files: TlsFiles = _NO_FILES
    other_servers: tuple[tuple[str, int], ...] = ()  # of the same cluster, to try in turn

    @classmethod
    def parse(cls, url: str, tls_files: TlsFiles = _NO_FILES) -> "BrokerAddress":
        """Read a URL.

        Several servers of one cluster are written mqtt://USER:PASSWORD@ONE:PORT,TWO:PORT.
        """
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
        """The same cluster, starting at its next server."""
        (host, port), *others = *self.other_servers, (self.host, self.port)
        return replace(self, host=host, port=port, other_servers=tuple(others))

    def starting_like(self, other: "BrokerAddress") -> "BrokerAddress":
        """This login, starting at the server that another has got to."""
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
