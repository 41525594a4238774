"""Reads a value for each period from a column of a CSV file, wherever a file may have a list."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from commonwatt.errors import InputError, located, quoted, suggest
from commonwatt.expressions.parser import with_numbers
from commonwatt.limits import MAX_PERIODS
from commonwatt.values import Key, Problems, Whole, as_number, as_table, as_text, checks_of
from commonwatt_lab.scenarios.toml_document import Address, TomlDocument
from commonwatt_lab.tabular.tables import Columns
from commonwatt_lab.tabular.text import Encoding

_as_rows = Whole(1, MAX_PERIODS, "{:,} are more than {:,}, the limit. Use fewer.")


@dataclass(frozen=True)
class Series:
    """A list with an entry for each period, from the rows of a table."""

    file: Annotated[str, Key("A CSV file with a row for each period.", as_text, required=True)]
    column: Annotated[str, Key("The heading of the values.", as_text, str | float, required=True)]
    skip: Annotated[int | None, Key("How many rows to leave out first.", Whole(0))] = None
    rows: Annotated[int | None, Key("How many to read. Usually the periods.", _as_rows)] = None
    scale: Annotated[float, Key("Multiplies each value.", as_number)] = 1.0
    formula: Annotated[
        str | None, Key("For a cost or a valuation: an expression with the value as x.", as_text)
    ] = None
    encoding: Encoding = None


_CHECKS = checks_of(Series)


def _is_series(value: object) -> bool:
    return isinstance(value, dict) and {"file", "column"} <= value.keys()


class SeriesReader:
    """Reads the series that one file or command line names. `files` are those that it has read."""

    def __init__(self, folder: Path, periods: object = None, encoding: object = None) -> None:
        self._folder, self.files = folder, list[Path]()
        self._periods = periods if isinstance(periods, int) and 0 < periods <= MAX_PERIODS else None
        self._usual = {"encoding": encoding} if encoding else {}
        self._columns = cache(lambda path, page, name: Columns(path, page, [name], "periods"))

    def read(self, table: dict[str, Any]) -> list[Any]:
        """The list that a table stands for."""
        series = Series(**as_table(_CHECKS, self._usual | table))
        self.files.append(path := self._folder / series.file.replace("\\", "/"))
        columns = self._columns(path, series.encoding, series.column)
        if (at := columns.find(series.column)) is None:
            remedy = suggest(series.column, columns.header)
            raise InputError(f"{path} has no column {quoted(series.column)}. {remedy}")
        skip, found = series.skip or 0, len(columns.lines)
        rows = series.rows or self._periods or max(found - skip, 1)
        if skip + rows > found:
            raise InputError(
                f"{path} has {found:,} rows, too few to skip {skip:,} and read {rows:,}. Add some, "
                "or skip fewer."
            )
        if rows > MAX_PERIODS or (rows < found and series.skip is None and series.rows is None):
            remedy = "rows and skip" if rows > MAX_PERIODS else "skip, such as skip = 0"
            raise InputError(
                f"{path} has {found:,} rows, more than the periods. Pick some with {remedy}."
            )
        values = (series.scale * columns.numbers(at, rows=slice(skip, skip + rows))).tolist()
        if series.formula is None:
            return list(values)
        with located("formula"):
            return [with_numbers(series.formula, {"x": each}) for each in values]


def read_series_in(document: TomlDocument, reader: SeriesReader | None = None) -> dict[str, Any]:
    """A file's content, with a list in the place of each series."""
    content, problems = document.content, Problems()
    reader = reader or SeriesReader(
        document.path.parent, content.get("periods"), content.get("encoding")
    )

    def resolved(value: Any, address: Address) -> Any:
        if _is_series(value) and address[-1] != "parameters":
            with problems.at(f"{document.place(*address)}: {address[-1]}"):
                return reader.read(value)
        elif isinstance(value, dict):
            return {key: resolved(each, (*address, key)) for key, each in value.items()}
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            return [resolved(each, (*address, at)) for at, each in enumerate(value)]
        return value

    read = {key: resolved(each, (key,)) for key, each in content.items()}
    problems.raise_any()
    return read


def listed(key: str, value: Any) -> Any:
    """The value of a --set, with a list in the place of a series."""
    with located(key):
        return SeriesReader(Path()).read(value) if _is_series(value) else value
