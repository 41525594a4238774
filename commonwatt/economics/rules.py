"""The choices that define a market. The first of each is the default."""

from collections.abc import Callable
from enum import StrEnum
from importlib import import_module
from pkgutil import iter_modules
from typing import Generic, TypeVar


class Game(StrEnum):
    """What customers maximise."""

    INCENTIVE = "incentive"
    STRATEGIC = "strategic"
    PRICE_TAKING = "price-taking"


class Incentive(StrEnum):
    """Which rule sets the credits."""

    SURPLUS = "surplus"
    DEFICIT = "deficit"
    BALANCED = "balanced"
    CUSTOM = "custom"
    REBATE = "rebate"
    BASELINE = "baseline"


class Dynamics(StrEnum):
    """How the rounds seek the equilibrium."""

    BEST_RESPONSE = "best-response"
    GRADIENT = "gradient"
    PROBE = "probe"
    REPLICATOR = "replicator"
    SMITH = "smith"
    BNN = "bnn"
    LOGIT = "logit"
    UNDAMPED = "undamped"
    ACCELERATED = "accelerated"


EXACT = Dynamics.PROBE, Dynamics.ACCELERATED  # they need every member's exact answer, not a step
WITH_MOMENTUM = Dynamics.BEST_RESPONSE, Dynamics.GRADIENT


class Policy(StrEnum):
    """When a round ends."""

    ALL = "all"
    DEADLINE = "deadline"
    QUORUM = "quorum"
    ASYNC = "async"


class Privacy(StrEnum):
    """What the utility sees of the reports."""

    PLAIN = "plain"
    MASKED = "masked"


Entry = TypeVar("Entry")


class Registry(Generic[Entry]):
    """What implements each dynamic. The modules of `package` enter themselves, so a new dynamic
    needs only its name above and a file there."""

    def __init__(self, package: str) -> None:
        self._package = package
        self._entries: dict[Dynamics, Entry] = {}
        self._complete = False

    def register(self, *names: Dynamics) -> Callable[[Entry], Entry]:
        """A decorator that enters a class or a function for these dynamics."""

        def enter(entry: Entry) -> Entry:
            self._entries |= dict.fromkeys(names, entry)
            return entry

        return enter

    def get(self, name: Dynamics) -> Entry | None:
        """The entry for a dynamic, if it has one."""
        if not self._complete:
            for module in iter_modules(import_module(self._package).__path__):
                import_module(f"{self._package}.{module.name}")
            self._complete = True
        return self._entries.get(name)
