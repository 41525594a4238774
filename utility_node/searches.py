"""Which search a negotiation's terms call for."""

from collections.abc import Sequence

from commonwatt.economics.rules import Dynamics
from utility_node.periods.accelerated import Accelerated
from utility_node.periods.separate import Separately
from utility_node.probe import Probe
from utility_node.search import Search
from utility_node.settings import Settings
from utility_node.totals import Totals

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
