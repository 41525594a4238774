"""A node's notices, as lines for a person."""

from commonwatt.economics.rules import Dynamics
from commonwatt.economics.series import mean_price, total_of, turnover
from commonwatt.errors import quoted
from commonwatt.protocol.node import Notice
from commonwatt.transport.line import Reconnected, Reconnecting
from commonwatt_lab.marks import Resumed, Scheduled
from commonwatt_lab.wording import counted, figure, some_of
from customer_agent.customer import Admitted, Billed, Dropped, NotBilled, RuleUnused, Unanswered
from utility_node.notices import (
    Concluded,
    Flapping,
    Joined,
    Left,
    Missing,
    Opened,
    Rejected,
    Revised,
    Slow,
    StillSettled,
    TooFew,
)


def is_alarming(notice: Notice) -> bool:
    """Whether a run, which does not tell of every join, should tell of this."""
    return isinstance(
        notice, Left | Slow | Missing | Flapping | Rejected | Scheduled | Resumed | Reconnected
    )


def describe(notice: Notice) -> str | None:
    match notice:
        case Reconnecting():
            return f"retrying: {notice.cause}"
        case Reconnected():
            return "the broker is back"
        case Resumed():
            return "the utility resumes from its journal"
        case StillSettled():
            return "everyone is back, so the last settlement stands"
        case Scheduled(happening=event):
            whom = f" {quoted(event.customer)}" if event.customer else ""
            return f"as scheduled after round {event.round:,}: {event.do}{whom}"
        case Slow():
            return f"no answer yet from {some_of(notice.ids)}"
        case Missing():
            return f"still waiting for {some_of(notice.ids)} to connect"
        case Flapping():
            verdict = ", so no negotiation can end; it is kept out for a minute" * notice.barred
            return f"{quoted(notice.id)} keeps leaving or changing{verdict}"
        case Rejected():
            return f"rejected a message from {quoted(notice.name)}: {notice.fault}"
        case TooFew():
            return f"waiting for {counted(notice.lacking, 'more customer')}"
        case Dropped():
            why = notice.reason or "it took it for gone"
            return f"the utility dropped this customer because {why}; joining again"
        case Joined():
            return f"{quoted(notice.id)} joined"
        case Revised():
            return f"{quoted(notice.id)} changed its valuation"
        case Left():
            return f"{quoted(notice.id)} left: {notice.cause}"
        case Opened():
            fallback = "; too few for balanced, so the surplus rule stands in"
            members = counted(notice.customers, "customer")
            return f"negotiating with {members}{fallback * notice.surplus_stands_in}"
        case Concluded(failure=None, accounts=accounts):
            is_logit = notice.settings.dynamics is Dynamics.LOGIT
            caveat = "; logit rests near the equilibrium, not on it" if is_logit else ""
            return (
                f"settled in {counted(notice.rounds, 'round')} with "
                f"{counted(len(notice.ids), 'customer')}: "
                f"total demand {figure(total_of(accounts.g))}, "
                f"price {figure(mean_price(accounts.g, accounts.price))}, "
                f"utility's balance {figure(accounts.utility_balance, accounts.cost)}{caveat}"
            ) + "".join(f"; warning: {each}" for each in notice.warnings)
        case Concluded(failure=reason) | NotBilled(reason=reason):
            return f"no settlement: {reason}"
        case Admitted():
            return "joined"
        case RuleUnused():
            return "this market uses probe or several periods, so it has no place for your rule"
        case Unanswered():
            return (
                "no utility has answered yet; still trying. If one is running, check --market, "
                "and that the broker lets this login write to commonwatt/+/from/LOGIN/+/+"
            )
        case Billed(bill=bill, surplus=surplus):
            money = turnover(bill.g, bill.price)
            return (
                f"settled: demand {figure(total_of(bill.q))}, "
                f"price {figure(mean_price(bill.g, bill.price))}, "
                f"incentive {figure(bill.incentive, money)}, payment {figure(bill.payment, money)}"
                + ("" if surplus is None else f", surplus {figure(surplus, money)}")
            )
    return None
