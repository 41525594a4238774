"""A search picks each round's signal, and judges the reports."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from commonwatt.economics.rules import Dynamics, Registry
from commonwatt.protocol.messages import Broadcast, SignalKind
from commonwatt.series import Floats
from utility_node.settings import Settings


class Search(ABC):
    """The utility's side of a dynamic, for one negotiation.

    Demands have a row for each member, in an order that never changes, and a column for each
    period.
    """

    def __init__(self) -> None:
        self.residual, self.settled = 1.0, False
        self.stuck: str | None = None  # why more rounds would not help, or would take too long
        self.culprits: dict[int, str] = {}  # who keeps it from settling, by row, and how
        self.size = 0.0  # in a signed market, a usual total, though all may rest at 0
        self.short = np.zeros(1, bool)  # in a signed market, the periods that no price can clear
        self.mover: int | None = None  # who was moving alone when it stalled, and may be sound

    @property
    def needs_everyone(self) -> bool:
        """Whether the next round must wait for every member, whatever the policy."""
        return True

    @property
    def charges(self) -> Floats:
        """Each period's marginal payment as it stands. Only a signed market's searches tell."""
        raise NotImplementedError

    @abstractmethod
    def broadcast(self) -> Broadcast:
        """What the next round asks."""

    @abstractmethod
    def hear(self, demands: Floats, hidden_step: float = 0.0) -> None:
        """Take everyone's answer to that. `hidden_step` is the largest behind any feeder."""

    def glimpse(self, demands: Floats, steps: Floats) -> None:
        """Take answers to different signals, with the last step that each member took. This comes
        only after a round for which it did not need everyone."""
        raise NotImplementedError


class PeriodSearches(Search):
    """Periods that nothing couples: a search of one column for each, all in step. A period that
    has settled is held, while the others go on."""

    def __init__(self, searches: Sequence[Search]) -> None:
        super().__init__()
        self._searches = searches

    @property
    def needs_everyone(self) -> bool:
        return any(each.needs_everyone for each in self._searches if not each.settled)

    @property
    def charges(self) -> Floats:
        return np.concatenate([each.charges for each in self._searches])

    def broadcast(self) -> Broadcast:
        hold = SignalKind.HOLD, 0.0
        return Broadcast([hold if s.settled else s.broadcast().calls[0] for s in self._searches])

    def hear(self, demands: Floats, hidden_step: float = 0.0) -> None:
        self._pass_on(lambda search, at: search.hear(demands[:, [at]], hidden_step))

    def glimpse(self, demands: Floats, steps: Floats) -> None:
        self._pass_on(lambda search, at: search.glimpse(demands[:, [at]], steps[:, [at]]))

    def _pass_on(self, tell: Callable[[Search, int], None]) -> None:
        for period, search in enumerate(self._searches):
            if not search.settled:
                tell(search, period)
                self.culprits |= search.culprits
                if search.stuck:
                    self.mover = search.mover
                    self.stuck = f"in period {period + 1}, {search.stuck}"
        self.size = sum(search.size for search in self._searches) / len(self._searches)
        self.short = np.concatenate([search.short for search in self._searches])
        self.residual = max(search.residual for search in self._searches)
        self.settled = all(search.settled for search in self._searches)


def by_period(searches: Sequence[Search]) -> Search:
    """One search from one for each period."""
    return PeriodSearches(searches) if len(searches) > 1 else searches[0]


# Each entry is given the settings, and the number of customers behind each member.
SEARCHES: Registry[Callable[[Settings, Sequence[int]], Search]] = Registry("utility_node.dynamics")


def rows_behind(settings: Settings, sizes: Sequence[int]) -> Sequence[int]:
    """The number of customers behind each row that a search hears. Under masks there is one."""
    return [sum(sizes)] if settings.masked else sizes


def search_for(settings: Settings, sizes: Sequence[int]) -> Search:
    """A dynamic with no search of its own is told the last total, as best response is."""
    make = SEARCHES.get(settings.dynamics) or SEARCHES.get(Dynamics.BEST_RESPONSE)
    assert make is not None
    return make(settings, rows_behind(settings, sizes))
