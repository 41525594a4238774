"""Writes the JSON Schema of every message: python -m commonwatt.protocol.schemas FOLDER"""

import json
import sys
from pathlib import Path

from msgspec.json import schema_components

from commonwatt.protocol.messages import FROM_CUSTOMERS, FROM_UTILITY

_DIALECT = "https://json-schema.org/draft/2020-12/schema"


def write_schemas(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for model in (*FROM_CUSTOMERS, *FROM_UTILITY):
        definitions = schema_components([model])[1]
        schema = {"$schema": _DIALECT, **definitions.pop(model.__name__)}
        schema["required"].remove("v")  # a message without it is taken as version 1
        schema |= {"$defs": definitions} if definitions else {}
        text = json.dumps(schema, indent=2, ensure_ascii=False) + "\n"
        (folder / f"{model.name}.json").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    write_schemas(Path(sys.argv[1]))
