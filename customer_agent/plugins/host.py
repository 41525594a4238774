"""Runs one function of a user's file: a JSON request per line in, a JSON reply per line out.

Started as a script, and imports only the standard library, so that it starts at once.
"""

import faulthandler
import importlib.util
import json
import os
import signal
import sys
import time
import traceback
from pathlib import Path
from types import SimpleNamespace
from typing import Any

_BESIDE_ZERO = 1e-30


class Host:
    def __init__(self, path: str, name: str) -> None:
        self._path, self._name = path, name
        self._functions: dict[str, Any] = {}
        self._memory: dict[str, Any] = {}

    def answer(self, request: str, argument: Any) -> dict[str, Any]:
        try:
            if request == "load":
                return self._load()
            if request == "rule":
                if argument.pop("first"):
                    self._memory = {}
                argument = SimpleNamespace(**argument, memory=self._memory)
            result = self._call(request, argument)
            if not hasattr(result, "__float__") or isinstance(result, bool):
                return {"fault": f"returned {result!r:.60}, not a number"}
            return {"result": float(result)}
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == self._path]
            line = lines[-1] if lines else getattr(error, "lineno", None)
            fault = f"raised {type(error).__name__}: {error}"[:200]
            return {"fault": fault, "line": line}

    def _call(self, request: str, argument: Any) -> Any:
        try:
            return self._functions[request](argument)
        except (ArithmeticError, ValueError):
            if argument != 0:
                raise
        return self._functions[request](_BESIDE_ZERO)  # as for log(q) and q*log(q)

    def _load(self) -> dict[str, Any]:
        path = Path(self._path)
        sys.path.insert(0, str(path.parent))  # as if it were run itself
        specification = importlib.util.spec_from_file_location("commonwatt_plugin", path)
        assert specification is not None
        assert specification.loader is not None
        module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
        specification.loader.exec_module(module)
        function = getattr(module, self._name, None)
        if not callable(function):
            return {"fault": "is not a function in that file"}
        derivative = getattr(module, f"{self._name}_derivative", None)
        self._functions = {"value": function, "rule": function, "slope": derivative}
        return {"result": derivative is not None}


def main(path: str, name: str) -> None:
    # Keep the pipes to ourselves: the user's print() goes to standard error.
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    host = Host(path, name)
    for line in requests:
        request, argument, seconds = json.loads(line)
        # This watchdog needs no interpreter lock, so it ends even a hang inside C code.
        faulthandler.dump_traceback_later(seconds, exit=True, file=replies)
        began = time.monotonic()
        reply = {**host.answer(request, argument), "seconds": time.monotonic() - began}
        faulthandler.cancel_dump_traceback_later()
        print(json.dumps(reply), file=replies, flush=True)
    if sys.platform != "win32":  # our customer is gone; take along whatever the function started
        os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    main(*sys.argv[1:])
