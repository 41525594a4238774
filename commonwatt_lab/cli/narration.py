"""A node's notices, as lines for a person."""

from commonwatt.economics.rules import Dynamics
from commonwatt.errors import quoted
from commonwatt.protocol.node import Notice
from commonwatt.transport.runner import Reconnecting
from commonwatt_lab.cli.terminal import say, tell
from commonwatt_lab.wording import counted, figure
from customer_agent.customer import Admitted, Billed, NotBilled, RuleUnused, Unanswered
from utility_node.notices import Concluded, Joined, Left, Opened, Revised


def narrate(notice: Notice) -> None:
    """Results go to standard output, the rest to standard error."""
    if text := describe(notice):
        (say if isinstance(notice, Concluded | Billed) else tell)(text)


def describe(notice: Notice) -> str | None:
    match notice:
        case Reconnecting():
            return f"retrying: {notice.cause}"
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
                f"{counted(len(notice.ids), 'customer')}: total demand {figure(accounts.g)}, "
                f"price {figure(accounts.price)}, "
                f"utility's balance {figure(accounts.utility_balance, accounts.cost)}{caveat}"
            )
        case Concluded(failure=reason) | NotBilled(reason=reason):
            return f"no settlement: {reason}"
        case Admitted():
            return "joined"
        case RuleUnused():
            return "this market uses probe, which has no place for your rule"
        case Unanswered():
            return "no utility has answered yet; still trying"
        case Billed(bill=bill, surplus=surplus):
            money = bill.g * bill.price
            return (
                f"settled: demand {figure(bill.q)}, price {figure(bill.price)}, "
                f"incentive {figure(bill.incentive, money)}, payment {figure(bill.payment, money)}"
                + ("" if surplus is None else f", surplus {figure(surplus, money)}")
            )
    return None
