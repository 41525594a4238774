"""Tells the forms of a valuation apart: an expression, points, a file of either, or Python."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from commonwatt.errors import InputError, quoted
from commonwatt_lab.scenarios.table_file import read_points
from commonwatt_lab.scenarios.text_file import read_text
from commonwatt_lab.scenarios.values import as_number, as_text
from customer_agent.plugins.plugin import PluginName
from customer_agent.valuations.table import Points

_NOT_PAIRS = "write points as pairs, such as [[0, 10], [2, 6], [5, 0]]."
_PYTHON = re.compile(r"(.+\.py):(\w+)", re.DOTALL)
_FILE = re.compile(r"(.+\.(?:csv|tsv|txt|py))(:\w*)?", re.DOTALL | re.IGNORECASE)


@dataclass(frozen=True)
class Origin:
    """The file that describes a customer: what its paths start from, and how far it is trusted."""

    folder: Path
    allow_python: bool

    def anchor(self, fields: dict[str, Any]) -> dict[str, Any]:
        """The customer's fields, with paths that hold from any working directory."""
        anchored = dict(fields)
        if isinstance(listed := fields.get("valuation"), list | tuple):  # one for each period
            own = (
                self.anchor({"valuation": v})["valuation"] if isinstance(v, str) else v
                for v in listed
            )
            anchored["valuation"] = list(own)
        for key in ("valuation", "rule"):
            if isinstance(text := fields.get(key), str) and named_file(text):
                if _PYTHON.fullmatch(text.strip()) and not self.allow_python:
                    raise InputError(
                        f"{key}: {quoted(text)} is Python code, which can do anything that you "
                        "can. If you trust it, add --allow-python (in compose, ALLOW_PYTHON=1)."
                    )
                anchored[key] = str(self.folder / text.strip().replace("\\", "/"))
        return anchored


def named_file(text: str) -> Path | None:
    found = _FILE.fullmatch(text.strip())
    return Path(found[1]) if found else None


def is_expression(text: str) -> bool:
    return not named_file(text) and not text.lstrip().startswith("[")


def as_valuation(value: object) -> str | Points:
    if isinstance(value, str | dict) or not isinstance(value, Iterable):
        return as_text(value)
    try:
        return tuple((as_number(quantity), as_number(amount)) for quantity, amount in value)
    except (TypeError, ValueError):
        raise InputError(_NOT_PAIRS) from None


def read_valuation(given: str | Points) -> str | Points | PluginName:
    """Reads any table or expression that `given` names. Runs no Python."""
    if not isinstance(given, str) or is_expression(given):
        return given
    path = named_file(given)
    if path is None:
        try:
            return as_valuation(json.loads(given))
        except (ValueError, RecursionError):
            raise InputError(_NOT_PAIRS) from None
    if path.suffix.lower() == ".py":
        return read_plugin_name(given)
    text = read_text(path)
    if path.suffix.lower() == ".txt" and text.strip().count("\n") == 0:
        return text.strip()
    return read_points(path, text)


def read_plugin_name(text: str) -> PluginName:
    found = _PYTHON.fullmatch(text.strip())
    if not found:
        raise InputError(f"{quoted(text)} names no function. Write file.py:name")
    name = PluginName(Path(found[1]).absolute(), found[2])
    read_text(name.path, "latin-1")  # only to explain a missing file before anything starts
    return name
