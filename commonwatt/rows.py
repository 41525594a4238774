"""A long table that is kept as columns, and written without ever being held as text."""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Generic, TypeVar, overload

import numpy as np

Row = TypeVar("Row")
MOST_LISTED = 100_000
_CHUNK = 20_000


class Rows(Sequence[Row], Generic[Row]):
    """A table that is kept as columns.

    Makes each row, as `make(**cells)`, only when it is asked for.
    """

    def __init__(self, make: Callable[..., Row], columns: Mapping[str, Any]) -> None:
        self._make, self.columns = make, columns

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @overload
    def __getitem__(self, index: int) -> Row: ...

    @overload
    def __getitem__(self, index: slice) -> list[Row]: ...

    def __getitem__(self, index: int | slice) -> Row | list[Row]:
        if not isinstance(index, slice):
            at = range(len(self))[index]
            return self[at : at + 1][0]
        return [self._make(**cells) for cells in self._cells(index)]

    def __iter__(self) -> Iterator[Row]:
        for start in range(0, len(self), _CHUNK):
            yield from self[start : start + _CHUNK]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sequence) or len(other) != len(self):
            return False
        return all(mine == theirs for mine, theirs in zip(self, other, strict=True))

    def as_json(self) -> Iterator[str]:
        """The table as a JSON list, piece by piece."""
        yield "["
        for start in range(0, len(self), _CHUNK):
            cells = self._cells(slice(start, start + _CHUNK))
            try:
                text = json.dumps(cells, allow_nan=False)
            except ValueError:
                text = json.dumps([finite(each) for each in cells])
            yield "," * bool(start) + "\n" + text[1:-1]
        yield "\n]"

    def _cells(self, span: slice) -> list[dict[str, Any]]:
        parts = (column[span] for column in self.columns.values())
        lists = (part.tolist() if isinstance(part, np.ndarray) else part for part in parts)
        return [dict(zip(self.columns, cells, strict=True)) for cells in zip(*lists, strict=True)]


def rows_of(make: Callable[..., Row], **columns: Any) -> Sequence[Row]:
    """Rows from columns: a plain list, unless that would be too large."""
    rows = Rows(make, columns)
    return rows if len(rows) > MOST_LISTED else list(rows)


def column(rows: Sequence[Any], name: str) -> Sequence[Any]:
    """One attribute of every row."""
    return rows.columns[name] if isinstance(rows, Rows) else [getattr(row, name) for row in rows]


def finite(value: Any) -> Any:
    """The same content with None for each infinity and NaN, which JSON lacks."""
    if isinstance(value, dict):
        return {key: finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
