"""A scenario as one TOML file that needs only copies of its Python and its data beside it."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from commonwatt.settings import SETTING_CHECKS
from commonwatt_lab.scenarios.customer import Customer, lists_of, profile_of, profiles_of
from commonwatt_lab.scenarios.population import Population
from commonwatt_lab.scenarios.scenario import Scenario
from commonwatt_lab.scenarios.toml_file import SCENARIO_FORMAT
from customer_agent.plugins.plugin import PluginName


@dataclass
class _Copies:
    """Where each file's copy goes. Two files may have the same name."""

    folder: str
    places: dict[Path, str] = field(default_factory=dict)

    def of(self, path: Path) -> str:
        place = f"{self.folder}/{len(self.places) + 1}/{path.name}"
        return self.places.setdefault(path, place)

    def name(self, plugin: PluginName) -> str:
        return f"{self.of(plugin.path)}:{plugin.function}"


def to_toml(scenario: Scenario, folder: str) -> tuple[str, dict[Path, str]]:
    """The text, and the relative path at which it expects each file."""
    copies = _Copies(folder)
    settings = {key: getattr(scenario, key) for key in SETTING_CHECKS}
    content = {
        "format": SCENARIO_FORMAT,
        **{key: value for key, value in settings.items() if value is not None},
        "utility": _utility(scenario, copies),
        **({"network": scenario.network} if scenario.network else {}),
        **({"events": scenario.events} if scenario.events else {}),
        "customers": [_as_table(customer, copies) for customer in scenario.customers],
        **(
            {"populations": [_described(each, copies) for each in scenario.populations]}
            if scenario.populations
            else {}
        ),
    }
    return tomli_w.dumps(content), copies.places


def _utility(scenario: Scenario, copies: _Copies) -> dict[str, Any]:
    if generators := scenario.generators:
        return {"generators": {**generators, "file": copies.of(Path(generators["file"]))}}
    return {"cost": scenario.cost}


def _described(population: Population, copies: _Copies) -> dict[str, Any]:
    table = vars(population) | {"file": population.file and copies.of(Path(population.file))}
    return {key: value for key, value in table.items() if value not in (None, ())}


def _as_table(customer: Customer, copies: _Copies) -> dict[str, Any]:
    profile = profile_of(customer)
    valuations = [
        copies.name(each.valuation) if isinstance(each.valuation, PluginName) else each.valuation
        for each in profiles_of(customer)
    ]
    valuation: object = valuations[0]
    if "valuation" in lists_of(customer):  # a table's points go in as text
        valuation = [each if isinstance(each, str) else json.dumps(each) for each in valuations]
    table = {
        "id": customer.id,
        "valuation": valuation,
        "min": customer.min or None,
        "max": customer.max,
        "rule": profile.rule and copies.name(profile.rule),
        "network": customer.network or None,
        "loads": customer.loads or None,
    }
    return {key: value for key, value in table.items() if value is not None}
