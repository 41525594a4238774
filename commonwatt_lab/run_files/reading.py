"""Reads the JSON files of a run or a study again."""

import json
from pathlib import Path
from typing import Any

from commonwatt.errors import InputError
from commonwatt_lab.results import RESULT_FORMAT
from commonwatt_lab.run_files.folder import PROVENANCE, SCENARIO
from commonwatt_lab.scenarios.text_file import read_text


def read_stored(path: Path) -> dict[str, Any] | None:
    """None if there is no such file."""
    if not path.exists():
        return None
    try:
        content: dict[str, Any] = json.loads(read_text(path))
        if content["format"] > RESULT_FORMAT:
            raise InputError(f"{path} was written by a later commonwatt. Upgrade this one.")
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged. Restore it, or run again.") from None
    return content


def to_repeat(folder: Path) -> tuple[Path, dict[str, Any]]:
    """The scenario file of the run in a folder, and how it was run."""
    if not (folder / SCENARIO).exists():
        raise InputError(
            f"{folder}: this is a folder, and it holds no {SCENARIO} to run again. "
            "Name a scenario file, or a folder that `run --out` wrote."
        )
    return folder / SCENARIO, read_stored(folder / PROVENANCE) or {}
