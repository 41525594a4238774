"""All that the utility is told."""

from dataclasses import dataclass

from commonwatt.economics.rules import Dynamics, Game, Incentive


@dataclass(frozen=True)
class Settings:
    cost: str
    game: Game = Game.INCENTIVE
    incentive: Incentive = Incentive.SURPLUS
    dynamics: Dynamics = Dynamics.BEST_RESPONSE
    tolerance: float = 1e-8
    max_rounds: int = 20_000
