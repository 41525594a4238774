"""Gathers faults, so that one reading of a file reports them together."""

from collections.abc import Iterator
from contextlib import contextmanager

from commonwatt.errors import InputError, located

_MOST_SHOWN = 20


class Problems:
    def __init__(self) -> None:
        self._found: list[str] = []

    def __bool__(self) -> bool:
        return bool(self._found)

    def add(self, *problems: str) -> None:
        self._found += problems
        if len(self._found) > _MOST_SHOWN:
            more = "there are more problems. Correct these first."
            raise InputError(*self._found[:_MOST_SHOWN], more)

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Keep what the block raises, and carry on after it."""
        try:
            with located(place):
                yield
        except InputError as error:
            self.add(*error.problems)

    def raise_any(self) -> None:
        if self._found:
            raise InputError(*self._found)
