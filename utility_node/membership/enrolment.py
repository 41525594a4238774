"""The enrolment server trades the join token for a login of one's own.

It speaks HTTP, because on the broker all who share the token could read each other's answers.
"""

import hashlib
import hmac
import json
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer

from commonwatt.errors import RunError
from commonwatt.market_folder import fetch, store

UTILITY_LOGIN = "utility"
POOL_SIZE = 5000


class Logins:
    """A live market's logins.

    Every password derives from one key, which is made at the market's first start.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._issuing = threading.Lock()
        stored = fetch(folder / "key.json")
        if stored is None:
            stored = {"key": secrets.token_hex(32)}
            store(folder / "key.json", stored, private=True, durable=True)
        self._key = bytes.fromhex(stored["key"])

    def password(self, login: str) -> str:
        """That of a login."""
        return hmac.new(self._key, login.encode(), hashlib.sha256).hexdigest()[:32]

    def restock(self) -> dict[str, str]:
        """The passwords for a broker about to start: the latest issued, and as many unused."""
        issued = self._count("issued")
        self._set_count("stocked", issued + POOL_SIZE)
        numbers = range(max(issued - POOL_SIZE, 0) + 1, issued + POOL_SIZE + 1)
        return {
            login: self.password(login) for login in [UTILITY_LOGIN, *map(customer_login, numbers)]
        }

    def issue(self) -> tuple[str, str]:
        """A login that nobody has had, and its password."""
        with self._issuing:
            number = self._count("issued") + 1
            if number > self._count("stocked"):
                raise RunError(
                    f"all {POOL_SIZE:,} logins made at the market's start are taken. "
                    "Restart the market, which makes more."
                )
            self._set_count("issued", number)
        login = customer_login(number)
        return login, self.password(login)

    def _count(self, name: str) -> int:
        return int((fetch(self._folder / f"{name}.json") or {"count": 0})["count"])

    def _set_count(self, name: str, count: int) -> None:
        store(self._folder / f"{name}.json", {"count": count}, private=True, durable=True)


def customer_login(number: int) -> str:
    """The name of the customers' login with this number."""
    return f"c{number}"


class _Server(ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 1024  # a scenario's customers all come at once

    def handle_error(self, request: object, client_address: object) -> None:
        pass  # a caller that hangs up will ask again


@contextmanager
def enrolment_server(logins: Logins, token: str, host: str) -> Iterator[int]:
    """Hand out logins, from other threads, for the length of the block. Gives the port."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_POST(self) -> None:
            shown = self.headers.get("Authorization", "").encode()
            if not hmac.compare_digest(shown, f"Bearer {token}".encode()):
                self._reply(HTTPStatus.FORBIDDEN, error="the join token is wrong.")
                return
            try:
                login, password = logins.issue()
            except RunError as error:
                self._reply(HTTPStatus.SERVICE_UNAVAILABLE, error=str(error))
            else:
                self._reply(HTTPStatus.OK, login=login, password=password)

        def _reply(self, status: HTTPStatus, **content: str) -> None:
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(content).encode())

        def log_message(self, format: str, *args: object) -> None:
            pass

    with _Server((host, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
