"""The pool of broker logins. Each is handed out once: whoever had it before could read the next
holder's bills."""

import hashlib
import hmac
import secrets
import threading
from pathlib import Path

from commonwatt.errors import RunError
from commonwatt.market_folder import fetch, store

UTILITY_LOGIN = "utility"
POOL_SIZE = 5000


class Logins:
    """Every password derives from one key, which is made at the market's first start."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._issuing = threading.Lock()
        stored = fetch(folder / "key.json")
        if stored is None:
            stored = {"key": secrets.token_hex(32)}
            store(folder / "key.json", stored, private=True, durable=True)
        self._key = bytes.fromhex(stored["key"])

    def password(self, login: str) -> str:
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
    return f"c{number}"
