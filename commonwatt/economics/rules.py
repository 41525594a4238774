"""The choices that define a market. The first of each is the default."""

from enum import StrEnum


class Game(StrEnum):
    INCENTIVE = "incentive"
    STRATEGIC = "strategic"
    PRICE_TAKING = "price-taking"


class Incentive(StrEnum):
    SURPLUS = "surplus"
    DEFICIT = "deficit"
    BALANCED = "balanced"
    CUSTOM = "custom"


class Dynamics(StrEnum):
    BEST_RESPONSE = "best-response"
    GRADIENT = "gradient"
    PROBE = "probe"
    REPLICATOR = "replicator"
    SMITH = "smith"
    BNN = "bnn"
    LOGIT = "logit"
    UNDAMPED = "undamped"
    ACCELERATED = "accelerated"


UNFIT_FOR_FEEDERS = {
    each: f"a feeder always gives damped best responses, so it cannot show {each}. "
    "Use hosts, or another dynamic."
    for each in (Dynamics.LOGIT, Dynamics.UNDAMPED)
}


class Policy(StrEnum):
    """When a round ends."""

    ALL = "all"
    DEADLINE = "deadline"
    QUORUM = "quorum"
    ASYNC = "async"
