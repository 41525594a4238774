"""Starts and stops a private broker."""

import shutil
import socket
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from commonwatt.errors import RunError
from commonwatt.transport.address import BrokerAddress
from commonwatt.transport.connection import BrokerRefusalError, BrokerUnreachableError, Connection
from commonwatt_lab.brokers.configuration import write_mosquitto, write_nats
from commonwatt_lab.brokers.programs import EMBEDDED, MOSQUITTO, find_program
from commonwatt_lab.lifetime import dies_with_this_process
from utility_node.logins import UTILITY_LOGIN

_LOG = "broker.log"
_START_LIMIT_S = 15.0
_ATTEMPTS = 3  # another program may take the free port before the broker does


class LocalBroker:
    """Running once constructed. After `stop`, `start` brings it back on the same port."""

    def __init__(self, kind: str, folder: Path, port: int, passwords: Mapping[str, str]) -> None:
        self.kind, self.port, self.passwords, self._folder = kind, port, passwords, folder
        arguments = (write_mosquitto if kind == MOSQUITTO else write_nats)(folder, port, passwords)
        self._command = [find_program(kind) or kind, *arguments]
        self.start()

    def address(self, login: str) -> BrokerAddress:
        return BrokerAddress("127.0.0.1", self.port, False, login, self.passwords[login])

    def start(self) -> None:
        shutil.rmtree(self._folder / "store", ignore_errors=True)  # a kill may have torn it
        with (self._folder / _LOG).open("wb") as output:
            self.process = subprocess.Popen(
                self._command,
                cwd=self._folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                preexec_fn=dies_with_this_process(),
            )

    def stop(self) -> None:
        self.process.kill()  # it holds nothing worth saving
        self.process.wait()

    def last_words(self) -> str:
        said = (self._folder / _LOG).read_text(encoding="utf-8", errors="replace")
        return said.strip().rpartition("\n")[2]


@contextmanager
def local_broker(
    kinds: Sequence[str], folder: Path, passwords: Mapping[str, str], port: int | None = None
) -> Iterator[LocalBroker]:
    """The first of `kinds` that starts, on loopback: at `port` if that is free, else at any."""
    for kind in kinds:
        for _ in range(_ATTEMPTS):
            broker = LocalBroker(kind, folder, free_port(port), passwords)
            try:
                if _comes_up(broker):
                    yield broker
                    return
            finally:
                broker.stop()
    other = EMBEDDED if kinds[-1] == MOSQUITTO else MOSQUITTO
    said = broker.last_words()
    raise RunError(f"the {kinds[-1]} broker did not start: {said}. Try --broker {other}.")


def free_port(preferred: int | None = None) -> int:
    if preferred:
        with suppress(OSError), socket.create_server(("127.0.0.1", preferred)):
            return preferred
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port: int = probe.getsockname()[1]
        return port


def _comes_up(broker: LocalBroker) -> bool:
    """True once it accepts our own password, which no other run's broker would."""
    deadline = time.monotonic() + _START_LIMIT_S
    while broker.process.poll() is None and time.monotonic() < deadline:
        try:
            Connection(broker.address(UTILITY_LOGIN)).close()
        except BrokerRefusalError:
            return False
        except BrokerUnreachableError:
            time.sleep(0.01)
        else:
            return True
    return False
