"""The enrolment desk trades the join token for a login of one's own.

It speaks HTTP, because on the broker all who share the token could read each other's answers.
"""

import hmac
import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer

from commonwatt.errors import RunError
from utility_node.logins import Logins


class _Server(ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 1024  # a scenario's customers all come at once

    def handle_error(self, request: object, client_address: object) -> None:
        pass  # a caller that hangs up will ask again


@contextmanager
def open_desk(logins: Logins, token: str, host: str) -> Iterator[int]:
    """Serves from other threads for the length of the block. Gives the port."""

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
