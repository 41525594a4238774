"""All that the utility is told."""

from dataclasses import dataclass, fields
from typing import Any

from commonwatt.economics.rules import Dynamics, Game, Incentive


@dataclass(frozen=True)
class Settings:
    cost: str
    game: Game = Game.INCENTIVE
    incentive: Incentive = Incentive.SURPLUS
    dynamics: Dynamics = Dynamics.BEST_RESPONSE
    tolerance: float = 1e-8
    max_rounds: int = 20_000


def public_settings(**keys: Any) -> Settings:
    """Of a scenario's keys, those that the utility may know."""
    kinds: dict[str, Any] = {each.name: each.type for each in fields(Settings)}
    return Settings(**{key: kinds[key](value) for key, value in keys.items() if key in kinds})
