"""A parsed TOML file that can say on which line a key stands; tomllib does not keep that."""

import re
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from commonwatt.errors import InputError, located, quoted
from commonwatt_lab.tabular.text import read_text

Address = tuple[str | int, ...]  # such as ("customers", 2, "min")
_HEADER = re.compile(r"""\s*+\[(\[?)([\w .\t"'-]++)\]""")
_KEY = re.compile(r"""\s*+([\w .\t"'-]++)=""")
# tomllib takes quadratic time and memory over a long dotted key.
_DEEP_KEY = re.compile(
    r"""(?:^|[{,])[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){20}""",
    re.MULTILINE,
)


class TomlDocument:
    """The `content` of a TOML file, and the `place` of each key."""

    def __init__(self, path: Path) -> None:
        self.path = path
        text = read_text(path)
        self._lines = text.split("\n")
        self.content = self._parse(text)
        self._line_numbers = self._index()

    def place(self, *address: str | int) -> str:
        """The file and the line of a key or, failing that, of what encloses it."""
        while address and address not in self._line_numbers:
            address = address[:-1]
        return f"{self.path}, line {self._line_numbers[address]}" if address else str(self.path)

    def _parse(self, text: str) -> dict[str, Any]:
        try:
            if _DEEP_KEY.search(text):
                raise RecursionError
            return tomllib.loads(text)
        except RecursionError:
            raise InputError(f"{self.path}: keys or lists nest too deeply. Flatten them.") from None
        except tomllib.TOMLDecodeError as error:
            raise InputError(self._explain(str(error))) from None
        except ValueError:
            raise InputError(f"{self.path}: a number has too many digits. Shorten it.") from None

    def _explain(self, message: str) -> str:
        cause, _, where = message.rpartition(" (at ")
        found = re.search(r"line (\d+)", where)
        number = int(found[1]) if found else len(self._lines)
        line = self._lines[number - 1].strip()
        if self.path.suffix.lower() == ".csv":
            remedy = "Name a CSV file under customers_file, in a scenario file."
        elif re.search("[“”„‘’]", line):
            remedy = 'Use straight quotes (").'
        elif "\xa0" in line:
            remedy = "Replace the non-breaking space (\\xa0) with a plain one."
        elif "\\" in line:
            remedy = "Write paths with / instead of \\."
        elif re.search(r"= *[0-9]+,[0-9]", line):
            remedy = "Write decimals with a point."
        elif "overwrite" in cause or "twice" in cause:
            remedy = "Give each key once, and start each customer with [[customers]]."
        else:
            remedy = 'Write key = value, with text and expressions in "quotes".'
        return f"{self.path}, line {number}: not valid TOML ({cause}): {quoted(line)}. {remedy}"

    def _index(self) -> dict[Address, int]:
        numbers: dict[Address, int] = {}
        table: Address = ()
        entries: dict[Address, int] = {}  # the latest of each list of tables
        for number, line in enumerate(self._lines, start=1):
            if header := _HEADER.match(line):
                table = ()
                *outer, last = _parts(header[2])
                for name in outer:
                    table = (*table, name)
                    table = (*table, entries[table]) if table in entries else table
                address = table = (*table, last)
                if header[1]:
                    entries[table] = entries.get(table, -1) + 1
                    address = table = (*table, entries[table])
            elif key := _KEY.match(line):
                address = (*table, *_parts(key[1]))
            else:
                continue
            for length in range(1, len(address) + 1):
                numbers.setdefault(address[:length], number)
        return numbers


def _parts(dotted: str) -> list[str]:
    return [part.strip(" \t\"'") for part in dotted.split(".")[:20]]


def keys_in(problem: str) -> list[str | int]:
    """The keys with which a problem's text begins, as an address. There, lists count from 1."""
    parts = (part.partition(" ") for part in problem.split(": "))
    return [int(rest) - 1 if rest.isdecimal() and len(rest) < 9 else key for key, _, rest in parts]


def read_assignments(
    assignments: Sequence[str], check: Callable[[str, Any], Any]
) -> dict[str, Any]:
    """Read each KEY=VALUE of --set. The value is as in TOML, though text needs no quotes."""
    changes = {}
    with located("--set"):
        for assignment in assignments:
            key, equals, text = (part.strip() for part in assignment.partition("="))
            if not equals:
                raise InputError(f"{quoted(key)} has no value. Write network.delay_ms=20.")
            try:
                value = tomllib.loads(f"value = {text}")["value"]
            except (ValueError, RecursionError):
                value = text
            changes[key] = check(key, value)
    return changes
