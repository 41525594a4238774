"""The customer's side of `probe` and `accelerated`, over several periods or with devices."""

from collections import deque
from functools import lru_cache

import numpy as np
from msgspec.structs import replace

from commonwatt.economics.cost import costs_by_period
from commonwatt.limits import LARGEST_DEMAND
from commonwatt.protocol.messages import (
    MOST_WEIGHTS,
    AnySignal,
    MaskedTerms,
    PeriodSignal,
    PlainReport,
    SignalKind,
    Terms,
)
from commonwatt.series import Floats
from customer_agent.dynamics.aggregate import between, within_one_report
from customer_agent.dynamics.responder import Responder
from customer_agent.fleet.schedules import Plan, Schedules, Usage, mixed


@lru_cache(4)  # a host's customers all hear the same
def _charges(terms: Terms, signal: AnySignal) -> tuple[Floats, Floats]:
    """The base and the tilt of the charge in each period. NaN where the signal names none."""
    base, tilt, calls = np.full(terms.periods, np.nan), np.zeros(terms.periods), signal.calls()
    quoted = any(kind in (SignalKind.TRIAL, SignalKind.MARGINAL_COST) for kind, _ in calls)
    costs = costs_by_period(terms.cost, terms.later_costs, terms.periods) if quoted else []
    for period, (kind, value) in enumerate(calls):
        if kind is SignalKind.CHARGE:
            base[period] = value
        elif kind is SignalKind.TRIAL:
            base[period], tilt[period] = costs[period].quote(max(value, 0.0)).line(terms.game)
        elif kind is SignalKind.MARGINAL_COST and (quote := costs[period].quote_on_kink(value)):
            base[period], tilt[period] = quote.line(terms.game)
    return base, tilt


class Planner(Responder):
    """Answers for all periods at once, for one customer or a feeder's many.

    Loads are spread evenly, and batteries are idle, until a signal has a stiffness.
    """

    def __init__(self, schedules: Schedules, terms: Terms) -> None:
        self._schedules, self._terms = schedules, terms
        self._plans = deque([schedules.opening()] * 2, maxlen=MOST_WEIGHTS)
        self.periods, self.signed, self._step = terms.periods, schedules.signed, 0.0
        # A sum can stand still while its parts trade places, so the utility must be told of that.
        self._is_hidden = isinstance(terms, MaskedTerms) or (terms.signed and schedules.count > 1)

    @property
    def plan(self) -> Plan:
        """The last answer."""
        return self._plans[-1]

    @property
    def usage(self) -> Usage:
        return self._schedules.usage(self.plan)

    @property
    def demands(self) -> Floats:
        return self._schedules.demands(self.plan)

    def answer(self, signal: AnySignal) -> None:
        base, tilt = _charges(self._terms, signal)
        with np.errstate(all="ignore"):
            if isinstance(signal, PeriodSignal) and signal.stiffness:
                centre = mixed(list(self._plans), signal.weights or [1.0])
                plan = self._schedules.step(self.plan, centre, base, tilt, signal.stiffness)
                if self._is_hidden:
                    moved = self._schedules.demands(plan) - self._schedules.demands(centre)
                    pull = signal.stiffness * abs(moved).max() / abs(base).mean()
                    self._step = float(np.nan_to_num(pull).clip(0, 1))
            else:
                plan = self._schedules.with_net(self.plan, self._exactly(signal, base, tilt))
        self._plans.append(plan)

    def report(self, signal: AnySignal) -> PlainReport:
        report = super().report(signal)
        return replace(report, step=self._step) if self._step else report

    def _exactly(self, signal: AnySignal, base: Floats, tilt: Floats) -> Floats:
        last, before = map(self._schedules.net, (self.plan, self._plans[-2]))
        net = self._schedules.best_net(base + tilt * (self.demands - last), tilt)
        if self._schedules.equipment.limits:
            net = self._schedules.net(self._schedules.with_net(self.plan, net))
        for period in np.flatnonzero(net.sum(axis=0) > LARGEST_DEMAND).tolist():
            net[:, period] = within_one_report(net[:, period])
        unpriced = np.flatnonzero(np.isnan(base)).tolist()
        calls = signal.calls() if unpriced else []
        for period in unpriced:
            kind, value = calls[period]
            net[:, period] = last[:, period]
            if kind is SignalKind.MIX:
                net[:, period] = between(before[:, period], last[:, period], value)
        return net
