"""The Python API: describe a scenario, solve it centrally, or run it over MQTT.

Only the names in `__all__` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from commonwatt_lab.reference.solving import solve
    from commonwatt_lab.runs.running import run, run_async
    from commonwatt_lab.scenarios.customer import Customer
    from commonwatt_lab.scenarios.examples import paper_example
    from commonwatt_lab.scenarios.population import Population
    from commonwatt_lab.scenarios.scenario import Scenario
    from commonwatt_lab.scenarios.toml_file import load_scenario

__all__ = [
    "Customer",
    "Population",
    "Scenario",
    "load_scenario",
    "paper_example",
    "run",
    "run_async",
    "solve",
]

# Imported on first use, so that `commonwatt --help` does not wait for scipy.
_HOMES = {
    "Customer": "scenarios.customer",
    "Population": "scenarios.population",
    "Scenario": "scenarios.scenario",
    "load_scenario": "scenarios.toml_file",
    "paper_example": "scenarios.examples",
    "run": "runs.running",
    "run_async": "runs.running",
    "solve": "reference.solving",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
