"""All that the utility is told."""

from dataclasses import dataclass, fields
from typing import Any

from commonwatt.economics.cost import Cost
from commonwatt.economics.incentives import IncentiveRule
from commonwatt.economics.rules import Dynamics, Game, Incentive
from commonwatt.errors import located


@dataclass(frozen=True)
class Settings:
    cost: str
    game: Game = Game.INCENTIVE
    incentive: Incentive = Incentive.SURPLUS
    dynamics: Dynamics = Dynamics.BEST_RESPONSE
    tolerance: float = 1e-8
    max_rounds: int = 20_000
    logit_noise: float = 0.02
    h: str | None = None

    @property
    def rule(self) -> IncentiveRule:
        return IncentiveRule(self.incentive, self.h)

    def check_for_open_market(self) -> None:
        """Anyone may join a live market, so its terms must hold for any customers."""
        with located("cost, for a market that anyone may join"):
            cost = Cost(self.cost)
            cost.check()
        with located("incentive"):
            self.rule.check(cost)


def public_settings(**keys: Any) -> Settings:
    """Of a scenario's keys, those that the utility may know."""
    choices = {"game": Game, "incentive": Incentive, "dynamics": Dynamics}
    typed: dict[str, Any] = keys | {
        key: choice(keys[key]) for key, choice in choices.items() if key in keys
    }
    return Settings(
        **{each.name: typed[each.name] for each in fields(Settings) if each.name in keys}
    )
