"""The customer's side of `probe` and `accelerated`, over several periods."""

from collections import deque
from functools import lru_cache

import numpy as np

from commonwatt.economics.cost import costs_by_period
from commonwatt.limits import LARGEST_DEMAND
from commonwatt.protocol.messages import MOST_WEIGHTS, AnySignal, PeriodSignal, SignalKind, Terms
from commonwatt.series import Floats
from customer_agent.dynamics.aggregate import between, within_one_report
from customer_agent.dynamics.responder import Responder
from customer_agent.fleet.schedules import Plan, Schedules, mixed


@lru_cache(4)  # a host's customers all hear the same
def _charges(terms: Terms, signal: PeriodSignal) -> tuple[Floats, Floats]:
    """The base and the tilt of the charge in each period. NaN where the signal names none."""
    base, tilt = np.full(terms.periods, np.nan), np.zeros(terms.periods)
    costs = costs_by_period(terms.cost, terms.later_costs, terms.periods)
    for period, (cost, (kind, value)) in enumerate(zip(costs, signal.calls(), strict=True)):
        if kind is SignalKind.CHARGE:
            base[period] = value
        elif kind is SignalKind.TRIAL:
            base[period], tilt[period] = cost.quote(max(value, 0.0)).line(terms.game)
        elif kind is SignalKind.MARGINAL_COST and (quote := cost.quote_on_kink(value)):
            base[period], tilt[period] = quote.line(terms.game)
    return base, tilt


class Planner(Responder):
    """Answers for all periods at once, for one customer or a feeder's many.

    Loads are spread evenly until a signal has a stiffness.
    """

    def __init__(self, schedules: Schedules, terms: Terms) -> None:
        self._schedules, self._terms = schedules, terms
        self._plans = deque([schedules.opening()] * 2, maxlen=MOST_WEIGHTS)
        self.periods = terms.periods

    @property
    def plan(self) -> Plan:
        """The last answer."""
        return self._plans[-1]

    @property
    def own_use(self) -> Floats:
        return self.plan.own

    @property
    def demands(self) -> Floats:
        return self._schedules.demands(self.plan)

    def answer(self, signal: AnySignal) -> None:
        assert isinstance(signal, PeriodSignal)
        base, tilt = _charges(self._terms, signal)
        with np.errstate(all="ignore"):
            if signal.stiffness:
                centre = mixed(list(self._plans), signal.weights or [1.0])
                plan = self._schedules.step(centre, base, tilt, signal.stiffness)
            else:
                plan = self.plan._replace(own=self._exactly(signal, base, tilt))
        self._plans.append(plan)

    def _exactly(self, signal: PeriodSignal, base: Floats, tilt: Floats) -> Floats:
        last, before = self.plan.own, self._plans[-2].own
        own = self._schedules.best_own(base + tilt * (self.demands - last), tilt)
        for period in np.flatnonzero(own.sum(axis=0) > LARGEST_DEMAND).tolist():
            own[:, period] = within_one_report(own[:, period])
        for period in np.flatnonzero(np.isnan(base)).tolist():
            kind, value = signal.call(period)
            own[:, period] = last[:, period]
            if kind is SignalKind.MIX:
                own[:, period] = between(before[:, period], last[:, period], value)
        return own
