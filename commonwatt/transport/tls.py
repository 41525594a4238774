"""The files with which a node trusts its broker, and proves who it is."""

import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

from commonwatt.errors import InputError

KEY_PASSWORD = "COMMONWATT_KEY_PASSWORD"
OptionalPath = str | os.PathLike[str] | None
_EXPIRED, _NOT_YET_VALID, _OTHER_HOST, _OTHER_ADDRESS = 10, 9, 62, 64  # OpenSSL's codes


class TlsFiles(NamedTuple):
    ca_file: Path | None = None  # trusted in place of the system's authorities
    cert_file: Path | None = None  # the client's certificate
    key_file: Path | None = None  # its key, unless that is in the same file

    @classmethod
    def of(cls, *paths: OptionalPath) -> "TlsFiles":
        return cls(*(Path(each).absolute() if each else None for each in paths))


@cache  # loading the files takes longer than a handshake, and a host makes thousands
def context_for(files: TlsFiles) -> ssl.SSLContext:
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
        no_key = (
            f"it holds no key of {cert_file.name} that can be read. Name that key with "
            f"--key-file and, if it has a password, put that in {KEY_PASSWORD}."
        )
        with _explained(key_file or cert_file, no_key):
            # With no password at all, OpenSSL would ask for one on the terminal, in every node.
            context.load_cert_chain(cert_file, key_file, os.environ.get(KEY_PASSWORD, ""))
    return context


@cache
def common_name(cert_file: Path) -> str | None:
    """What a broker takes for the login of a client with this certificate."""
    from cryptography import x509  # slow to import, and seldom needed

    with _explained(cert_file, "it holds no certificate. Name one in PEM form."):
        subject = x509.load_pem_x509_certificate(cert_file.read_bytes()).subject
    names = subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return str(names[0].value) if names else None


def remedy_for(error: ssl.SSLCertVerificationError) -> str:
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
