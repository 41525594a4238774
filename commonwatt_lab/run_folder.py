"""The files that a run leaves behind. result.json carries the format of the whole folder."""

import csv
from dataclasses import astuple, fields, replace
from pathlib import Path
from typing import Any

from commonwatt.errors import InputError
from commonwatt.files import to_json, write_whole, writing_to
from utility_node.notices import RoundClosed

RESULT, ROUNDS, PROCESSES = "result.json", "rounds.csv", "processes.json"


class RunFolder:
    def __init__(self, path: Path, overwrite: bool) -> None:
        self._path = path
        with writing_to(path, InputError):
            earlier = [path / name for name in (RESULT, ROUNDS, PROCESSES)]
            if not overwrite and any(file.exists() for file in earlier):
                raise InputError(
                    f"{path} already holds a run. Name another folder, or add --overwrite."
                )
            path.mkdir(parents=True, exist_ok=True)
            for file in earlier:
                file.unlink(missing_ok=True)
            # Line by line, so that the file can be followed while the run goes on.
            self._rounds = (path / ROUNDS).open("x", buffering=1, encoding="utf-8", newline="")
            self._writer = csv.writer(self._rounds, lineterminator="\n")
            self._writer.writerow(field.name for field in fields(RoundClosed))

    def add_round(self, number: int, closed: RoundClosed) -> None:
        row = replace(closed, round=number, duration_ms=round(closed.duration_ms, 4))
        with writing_to(self._path):
            self._writer.writerow(astuple(row))

    def write_processes(self, pids: dict[str, Any]) -> None:
        self._write(PROCESSES, pids)

    def write_result(self, result: dict[str, Any]) -> None:
        self._write(RESULT, result)

    def close(self) -> None:
        with writing_to(self._path):
            self._rounds.close()

    def _write(self, name: str, content: dict[str, Any]) -> None:
        with writing_to(self._path):
            write_whole(self._path / name, to_json(content) + "\n")
