"""The files that a run leaves behind. result.json carries the format of the whole folder."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, fields, replace
from pathlib import Path
from typing import Any

from commonwatt.errors import CommonwattError, InputError, RunError
from commonwatt.files import to_json, write_whole
from utility_node.notices import RoundClosed

RESULT, ROUNDS, PROCESSES = "result.json", "rounds.csv", "processes.json"


class RunFolder:
    def __init__(self, path: Path, overwrite: bool) -> None:
        self._path = path
        with self._writing(InputError):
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
        with self._writing(RunError):
            self._writer.writerow(astuple(row))

    def write_processes(self, pids: dict[str, Any]) -> None:
        self._write(PROCESSES, pids)

    def write_result(self, result: dict[str, Any]) -> None:
        self._write(RESULT, result)

    def close(self) -> None:
        with self._writing(RunError):
            self._rounds.close()

    def _write(self, name: str, content: dict[str, Any]) -> None:
        with self._writing(RunError):
            write_whole(self._path / name, to_json(content) + "\n")

    @contextmanager
    def _writing(self, failure: type[CommonwattError]) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise failure(
                f"cannot write to {self._path}: {error.strerror}. "
                "Name a folder that is writable and has room."
            ) from None
