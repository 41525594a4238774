"""The cost that a text stands for, and the costs of a market's periods."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise

from commonwatt.economics.cost import Cost
from commonwatt.economics.supply_curve import PREFIX, SupplyCurve
from commonwatt.limits import MAX_PERIODS


@lru_cache(MAX_PERIODS)
def cost_of(text: str) -> Cost:
    """A host's customers, and one negotiation after another, share the work of parsing it."""
    return SupplyCurve(text) if text.startswith(PREFIX) else Cost(text)


def later_costs(texts: Sequence[str]) -> tuple[str, ...]:
    """Those after the first period, with "" for the same as before. Empty if all are alike."""
    later = tuple("" if text == before else text for before, text in pairwise(texts))
    return later if any(later) else ()


def costs_by_period(first: str, later: Sequence[str], periods: int) -> list[Cost]:
    texts = [first, *later, *[""] * periods][:periods]
    filled: Iterable[str] = accumulate(texts, lambda before, text: text or before)
    return list(map(cost_of, filled))
