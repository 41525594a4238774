"""Which search a negotiation's terms call for."""

from collections.abc import Sequence

from commonwatt.economics.rules import Dynamics
from utility_node.dynamics.admm import Accelerated
from utility_node.dynamics.probe import Probe
from utility_node.dynamics.search import Search, Separately
from utility_node.dynamics.totals import Totals
from utility_node.settings import Settings

PeriodSearch = Separately | Accelerated


def search_for(settings: Settings, sizes: Sequence[int]) -> Search | PeriodSearch:
    """`sizes` is the number of customers behind each member."""
    if settings.dynamics is Dynamics.ACCELERATED:
        return Accelerated(settings.costs, settings, sizes)
    searches: list[Search] = [
        Probe(cost, settings, max(sizes))
        if settings.dynamics is Dynamics.PROBE
        else Totals(cost, settings, len(sizes))
        for cost in settings.costs
    ]
    return Separately(searches) if settings.periods > 1 else searches[0]
