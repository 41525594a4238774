"""Writes the manual's generated files: the JSON Schemas of messages, scenarios and studies, and the
page of keys.

python -m commonwatt_lab.presentation.schemas docs
"""

import json
import math
import sys
from collections.abc import Iterator
from functools import cache, reduce
from operator import or_
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from msgspec.json import schema_components
from pydantic import BaseModel, ConfigDict, Field, create_model

from commonwatt.protocol.messages import FROM_CUSTOMERS, FROM_UTILITY
from commonwatt.values import Key, Number, OneOf, Whole, keys_of
from commonwatt_lab.scenarios.network import CONDITION_CHECKS
from commonwatt_lab.scenarios.scenario import Scenario
from commonwatt_lab.scenarios.toml_file import UTILITY_KEYS, FileKeys
from commonwatt_lab.studies.study import StudyFile

Schema = dict[str, Any]
_DIALECT = "https://json-schema.org/draft/2020-12/schema"
_CLOSED = ConfigDict(extra="forbid")
_NAMES = {"string": "text", "integer": "whole number", "object": "table", "array": "list"}
_PLACES = {
    "Scenario": "At the top of a scenario's file.",
    "Conditions": "Under `[network]`, in a group, or in a customer's `network`.",
    "Customer": "Under `[[customers]]`.",
    "DrawnLoad": "Under `[[populations.loads]]`. Amounts and times may be distributions.",
    "GeneratorTable": "Under `[utility.generators]`.",
    "Group": "Under `[network.groups.NAME]`.",
    "Load": "Under `[[customers.loads]]`.",
    "Network": "Under `[network]`.",
    "Population": "Under `[[populations]]`.",
    "ScheduledEvent": "Under `[[events]]`.",
    "Utility": "Under `[utility]`.",
    "Study": "At the top of a study's file.",
}
_HEAD = """# Keys

Every key of [scenario files](scenarios.md) and [study files](../guides/studies.md). This page is
generated from the keys' declarations.

An editor can complete and check these files with [scenario.json](../files/scenario.json) and
[study.json](../files/study.json). For one that uses Taplo, such as VS Code with Even Better TOML,
begin the file with a line `#:schema PATH/scenario.json`.
"""


def _model(name: str, *tables: type, only: Any = None, **more: Any) -> type[BaseModel]:
    fields = {
        key: _field(kind, declared, getattr(table, key, None))
        for table in tables
        for key, (kind, declared) in keys_of(table).items()
        if (key in only if only else key not in UTILITY_KEYS)
    }
    return create_model(name, __config__=_CLOSED, **fields | more)


def _field(kind: Any, key: Key, default: object) -> Any:
    limits: dict[str, Any] = {}
    kind = _in_a_file(key.shape or kind)
    if isinstance(check := key.check, Number | Whole):
        limits["gt" if getattr(check, "above", False) else "ge"] = check.low
        limits["le"] = check.high if check.high < math.inf else None
    elif isinstance(check, OneOf):
        kind = Literal[tuple(map(str, check.choices))]
    return kind, Field(
        None if default in ("", ()) else default, description=key.description, **limits
    )


def _in_a_file(kind: Any) -> Any:
    """TOML has no None, and its tables stand for models."""
    if isinstance(kind, list):
        return list[_in_a_file(kind[0])]  # type: ignore[misc]
    if get_origin(kind) in (Union, UnionType):
        return reduce(or_, (_in_a_file(each) for each in get_args(kind) if each is not NoneType))
    if get_origin(kind) is dict:
        return dict[str, _in_a_file(get_args(kind)[1])]  # type: ignore[misc]
    return _table(kind) if isinstance(kind, type) and keys_of(kind) else kind


@cache
def _table(table: type) -> type[BaseModel]:
    return _model(table.__name__, table)


def schemas() -> dict[str, Schema]:
    """The JSON Schemas of a scenario's file and of a study's, by kind."""
    utility = _model("Utility", Scenario, only=UTILITY_KEYS), Field(description="Its cost.")
    models = _model("Scenario", FileKeys, Scenario, utility=utility), _model("Study", StudyFile)
    found = {each.__name__.lower(): each.model_json_schema() for each in models}
    for table in (each for schema in found.values() for each in _tables(schema)):
        for key in table["properties"].values():
            if key.get("default", 0) is None:
                del key["default"]
    return found


def _tables(schema: Schema) -> list[Schema]:
    return [schema, *schema.get("$defs", {}).values()]


def _values(key: Schema) -> str:
    if "$ref" in key:
        return f"[{(name := key['$ref'].rpartition('/')[2])}](#{name.lower()})"
    if "anyOf" in key:
        return " or ".join(dict.fromkeys(map(_values, key["anyOf"])))
    if choices := key.get("enum", [key["const"]] if "const" in key else []):
        return ", ".join(f"`{each}`" for each in choices)
    words = _NAMES.get(key["type"], "number")
    if (
        isinstance(inner := key.get("items", key.get("additionalProperties")), dict)
        and "$ref" in inner
    ):
        return f"{words} of {_values(inner)}"
    for bound, word in ("minimum", "from"), ("exclusiveMinimum", "above"), ("maximum", "to"):
        words += f" {word} {_figure(key[bound])}" if bound in key else ""
    return words


def _figure(number: float) -> str:
    return f"{number:,g}" if number < 1e6 or number > 1e9 else f"{number:,.0f}"


def _page(found: dict[str, Schema]) -> Iterator[str]:
    yield _HEAD
    for table in (each for schema in found.values() for each in _tables(schema)):
        title = table["title"]
        shared = CONDITION_CHECKS.keys() if title in ("Network", "Group") else ()
        yield (
            f"## {title}\n\n{_PLACES[title]}"
            + " It takes the [conditions](#conditions) too." * bool(shared)
            + "\n"
        )
        yield "| Key | Values | Default | Means |\n| --- | --- | --- | --- |"
        for name, key in (each for each in table["properties"].items() if each[0] not in shared):
            default = key.get("default", "")
            shown = f"`{default}`" if isinstance(default, str) else _figure(default)
            meaning = key["description"].replace("*", r"\*")
            yield f"| `{name}` | {_values(key)} | {shown.replace('``', '')} | {meaning} |"
        yield ""


def _message_schema(message: type) -> Schema:
    definitions = schema_components([message])[1]
    schema = {"$schema": _DIALECT, **definitions.pop(message.__name__)}
    schema["required"].remove("v")  # a message without it is taken as version 1
    return schema | ({"$defs": definitions} if definitions else {})


def files() -> dict[str, str]:
    """The text of every generated file, by its path within the manual."""
    found = schemas()
    places = {f"files/{name}.json": each for name, each in found.items()}
    for message in (*FROM_CUSTOMERS, *FROM_UTILITY):
        places[f"schemas/{message.name}.json"] = _message_schema(message)
    texts = {
        at: json.dumps(each, indent=2, ensure_ascii=False) + "\n" for at, each in places.items()
    }
    return texts | {"reference/keys.md": "\n".join(_page(found))}


if __name__ == "__main__":
    for place, text in files().items():
        Path(sys.argv[1], place).write_text(text, encoding="utf-8")
