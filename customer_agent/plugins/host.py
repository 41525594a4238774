"""Runs one function of a user's: a JSON request per line in, a JSON reply per line out.

Started as a script, and imports only the standard library, so that it starts at once.
"""

import base64
import faulthandler
import hashlib
import importlib.util
import json
import os
import pickle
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
COPIED = "<dynamic-code>"  # the file of a function that cloudpickle has copied


class Host:
    """Loads the user's function, from its file or a pickle, and calls it."""

    def __init__(self) -> None:
        self.path = ""
        self._functions: dict[str, Any] = {}
        self._memories: dict[int, dict[str, Any]] = {}  # by period

    def answer(self, request: str, argument: Any) -> dict[str, Any]:
        """The reply to one request: a result, or a fault."""
        try:
            if request == "load":
                return self._load(argument)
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
            lines = [frame.lineno for frame in frames if frame.filename in (self.path, COPIED)]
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

    def _load(self, described: dict[str, Any]) -> dict[str, Any]:
        self.path = described["path"]
        if "pickles" in described:
            sys.path[:] = dict.fromkeys([*described["search_path"], *sys.path])
            function, derivative = (
                each and pickle.loads(base64.b64decode(each)) for each in described["pickles"]
            )
        else:
            module, name = self._import(described["source"]), described["function"]
            function, derivative = (getattr(module, name + e, None) for e in ("", "_derivative"))
        if not callable(function):
            return {"fault": "is not a function in that file"}
        self._functions = {"value": function, "rule": function, "slope": derivative}
        return {"result": derivative is not None}

    def _import(self, source: str | None) -> ModuleType:
        sys.path.insert(0, str(Path(self.path).parent))  # as if it were run itself
        specification: Any = importlib.util.spec_from_file_location("commonwatt_plugin", self.path)
        module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
        code = base64.b64decode(source) if source else Path(self.path).read_bytes()
        exec(compile(code, self.path, "exec"), vars(module))
        return module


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

    def __init__(self, log: str) -> None:
        self._log = Path(log)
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

    def update(self, folder: Path) -> None:
        paths, self._opened = self._opened, set()
        names, self._imported = self._imported, set()
        if names or paths:
            paths |= {str(getattr(m, "__file__", None) or "") for m in list(sys.modules.values())}
        missing = (name for name in names if "." not in name and name not in sys.modules)
        paths |= {str(folder / f"{name}.py") for name in missing}
        new = list(filter(_is_input, paths - self._listed))
        self._listed |= paths
        if new:
            self._write({path: digest_of(path) for path in new})

    def note_source(self, path: str, source: str) -> None:
        """List a file whose content came with the request."""
        self._listed.add(path)
        self._write({path: hashlib.sha256(base64.b64decode(source)).hexdigest()})

    def _write(self, digests: dict[str, str | None]) -> None:
        with self._log.open("ab", buffering=0) as log:  # other customers append to it too
            log.writelines(f"{json.dumps(each)}\n".encode() for each in digests.items())


def _is_input(path: str) -> bool:
    """Neither Python's own files, nor caches, nor what the system makes up as it is read."""
    standard = path.startswith(sysconfig.get_path("stdlib")) and "-packages" not in path
    special = path.startswith(("/proc/", "/sys/", "/dev/")) or Path(path).is_fifo()
    return bool(path) and not (standard or special or path.endswith(".pyc") or path == __file__)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os.killpg(os.getpid(), signal.SIGKILL)


def main(seed: str, log: str) -> None:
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
    host, inputs = Host(), _Inputs(log) if log else None
    for line in requests:
        request, argument, seconds = json.loads(line)
        if inputs and request == "load" and argument.get("source"):
            inputs.note_source(argument["path"], argument["source"])
        # Neither watchdog needs the interpreter lock, so they end even a hang inside C code.
        if sys.platform == "win32":
            faulthandler.dump_traceback_later(seconds, exit=True, file=replies)
        else:  # in case the customer is gone
            signal.setitimer(signal.ITIMER_PROF, 2 * seconds * (os.cpu_count() or 1))
        began = time.perf_counter()
        reply = {**host.answer(request, argument), "seconds": time.perf_counter() - began}
        if sys.platform == "win32":
            faulthandler.cancel_dump_traceback_later()
        else:
            signal.setitimer(signal.ITIMER_PROF, 0)
        if inputs:
            inputs.update(Path(host.path).absolute().parent)
        print(json.dumps(reply), file=replies, flush=True)
    if sys.platform != "win32":  # our customer is gone; take along whatever the function started
        os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    main(*sys.argv[1:])
