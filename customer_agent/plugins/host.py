"""Runs one function of a user's file: a JSON request per line in, a JSON reply per line out.

Started as a script, and imports only the standard library, so that it starts at once.
"""

import faulthandler
import hashlib
import importlib.util
import json
import os
import random
import signal
import sys
import sysconfig
import threading
import time
import traceback
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

_BESIDE_ZERO = 1e-30


class Host:
    """Loads the user's file, and calls its function."""

    def __init__(self, path: str, name: str) -> None:
        self._path, self._name = path, name
        self._functions: dict[str, Any] = {}
        self._memories: dict[int, dict[str, Any]] = {}  # by period

    def answer(self, request: str, argument: Any) -> dict[str, Any]:
        """The reply to one request: a result, or a fault."""
        try:
            if request == "load":
                return self._load()
            if request == "rule":
                if argument.pop("first"):
                    self._memories[argument["period"]] = {}
                argument = SimpleNamespace(**argument, memory=self._memories[argument["period"]])
            result = self._call(request, argument)
            if not hasattr(result, "__float__") or isinstance(result, bool):
                return {"fault": f"returned {result!r:.60}, not a number"}
            return {"result": float(result)}
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == self._path]
            line = lines[-1] if lines else getattr(error, "lineno", None)
            kind = type(error).__name__
            return {"fault": f"raised {kind}: {error}"[:200], "line": line, "kind": kind}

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


class _NumpySeeder:
    """An import hook, since importing numpy just to seed it would slow every plug-in's start."""

    def __init__(self, seed: str) -> None:
        self._entropy = random.Random(f"numpy {seed}")

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name != "numpy.random":
            return None
        sys.meta_path.remove(self)
        specification: Any = importlib.util.find_spec(name)
        execute = specification.loader.exec_module

        def execute_and_seed(module: ModuleType) -> None:
            execute(module)
            module.seed(self._entropy.getrandbits(32))
            module.bit_generator.randbits = self._entropy.getrandbits  # for default_rng()

        specification.loader.exec_module = execute_and_seed
        return specification  # type: ignore[no-any-return]


def digest_of(path: str) -> str | None:
    """The digest of a file, or of the names in a folder. None if there is neither."""
    try:
        if Path(path).is_dir():
            names = sorted(set(os.listdir(path)) - {"__pycache__"})  # noqa: PTH208
            return hashlib.sha256(json.dumps(names).encode()).hexdigest()
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


class _Inputs:
    """Lists the modules and data files that the user's code reads, with their digests."""

    def __init__(self, log: str, folder: Path) -> None:
        self._log, self._folder = Path(log), folder
        self._opened: set[str] = set()
        self._imported: set[str] = set()
        self._listed = {log}
        sys.addaudithook(self._note)
        # Asking whether a file is there raises no audit event.
        for owner, name in (
            (os.path, "exists"),
            (os.path, "isfile"),
            (Path, "exists"),
            (Path, "is_file"),
        ):
            setattr(owner, name, self._noting_absence(getattr(owner, name)))

    def _noting_absence(self, ask: Callable[..., bool]) -> Callable[..., bool]:
        def noting(path: Any, **options: Any) -> bool:
            if not (found := ask(path, **options)) and isinstance(path, str | os.PathLike):
                self._note("open", (path, None, os.O_RDONLY))
            return found

        return noting

    def _note(self, event: str, details: tuple[Any, ...]) -> None:
        if event == "import":
            self._imported.add(details[0])
            return
        reading = event == "sqlite3.connect" or (event == "open" and not details[2] & os.O_WRONLY)
        if event in ("os.listdir", "os.scandir"):
            reading = "importlib" not in sys._getframe(1).f_code.co_filename
        if reading and not isinstance(details[0], int):
            self._opened.add(str(Path(os.fsdecode(details[0] or ".")).absolute()))

    def update(self) -> None:
        paths, self._opened = self._opened, set()
        names, self._imported = self._imported, set()
        if names or paths:
            paths |= {str(getattr(m, "__file__", None) or "") for m in list(sys.modules.values())}
        missing = (name for name in names if "." not in name and name not in sys.modules)
        paths |= {str(self._folder / f"{name}.py") for name in missing}
        new = list(filter(_is_input, paths - self._listed))
        self._listed |= paths
        if new:
            lines = [json.dumps([path, digest_of(path)]) + "\n" for path in new]
            with self._log.open("ab", buffering=0) as log:  # other customers append to it too
                log.writelines(map(str.encode, lines))


def _is_input(path: str) -> bool:
    """Neither Python's own files, nor caches, nor what the system makes up as it is read."""
    standard = path.startswith(sysconfig.get_path("stdlib")) and "-packages" not in path
    special = path.startswith(("/proc/", "/sys/", "/dev/")) or Path(path).is_fifo()
    return bool(path) and not (standard or special or path.endswith(".pyc") or path == __file__)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os.killpg(os.getpid(), signal.SIGKILL)


def main(path: str, name: str, seed: str, log: str) -> None:
    """Answer requests until standard input closes."""
    # Keep the pipes to ourselves: the user's print() goes to standard error.
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if sys.platform != "win32":  # the customer keeps the time, and sends this when it is up
        faulthandler.register(signal.SIGUSR1, replies, all_threads=True, chain=True)
        threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    if seed:
        random.seed(seed)
        sys.meta_path.insert(0, _NumpySeeder(seed))
    host, inputs = Host(path, name), _Inputs(log, Path(path).parent) if log else None
    for line in requests:
        request, argument, seconds = json.loads(line)
        # Neither watchdog needs the interpreter lock, so they end even a hang inside C code.
        if sys.platform == "win32":
            faulthandler.dump_traceback_later(seconds, exit=True, file=replies)
        else:  # in case the customer is gone
            signal.setitimer(signal.ITIMER_PROF, 2 * seconds * (os.cpu_count() or 1))
        began = time.monotonic()
        reply = {**host.answer(request, argument), "seconds": time.monotonic() - began}
        if sys.platform == "win32":
            faulthandler.cancel_dump_traceback_later()
        else:
            signal.setitimer(signal.ITIMER_PROF, 0)
        if inputs:
            inputs.update()
        print(json.dumps(reply), file=replies, flush=True)
    if sys.platform != "win32":  # our customer is gone; take along whatever the function started
        os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    main(*sys.argv[1:])
