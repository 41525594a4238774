"""Writes a run's folder, and reads it again. result.json carries the format of the whole folder."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from commonwatt.errors import InputError
from commonwatt.files import json_pieces, write_whole, writing_to
from commonwatt_lab.results import RESULT_FORMAT
from commonwatt_lab.scenarios.scenario import Scenario
from commonwatt_lab.scenarios.writing import to_toml
from commonwatt_lab.tabular.text import read_text
from utility_node.storage.journal import JOURNAL
from utility_node.storage.logs import EVENTS, ROUNDS, TRACE

RESULT, PROCESSES, PROVENANCE = "result.json", "processes.json", "provenance.json"
BILLS = "bills.csv"
INPUTS_LOG = ".python-inputs"  # only while the run lasts
STUDY = "study.json"  # marks a study's folder
# Not scenario.toml: the user's own may lie in the same folder.
SCENARIO, COPIES = "scenario-as-run.toml", "files-as-run"
_FILES: tuple[str, ...] = (RESULT, BILLS, ROUNDS, TRACE, EVENTS, PROCESSES, PROVENANCE, SCENARIO)
_FILES += tuple(JOURNAL + ending for ending in ("", "-wal", "-shm"))


class RunFolder:
    def __init__(self, path: Path, overwrite: bool, scenario: Scenario) -> None:
        self.path = path.absolute()
        text, copies = to_toml(scenario, COPIES)
        with writing_to(path, InputError):
            if (path / STUDY).exists():
                raise InputError(f"{path} holds a study. Name another folder.")
            if not overwrite and any((path / name).exists() for name in _FILES):
                raise InputError(
                    f"{path} already holds a run. Name another folder, or add --overwrite."
                )
            code = {path / place: source.read_bytes() for source, place in copies.items()}
            path.mkdir(parents=True, exist_ok=True)
            write_whole(path / SCENARIO, text)
            for name in {*_FILES, INPUTS_LOG} - {SCENARIO}:
                (path / name).unlink(missing_ok=True)
            for copy, content in code.items():
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(content)

    def write(self, name: str, content: dict[str, Any]) -> None:
        with writing_to(self.path):
            write_whole(self.path / name, json_pieces(content))

    def take_python_inputs(self) -> dict[str, str | None]:
        """The digest of each file that the customers' Python has read, by its path."""
        log, inputs = self.path / INPUTS_LOG, dict[str, str | None]()
        with suppress(FileNotFoundError):
            for line in log.read_bytes().split(b"\n")[:-1]:
                path, digest = json.loads(line)
                inputs[path] = digest if inputs.get(path, digest) == digest else "changed"
            log.unlink()
        return dict(sorted(inputs.items()))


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
