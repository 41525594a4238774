"""The scenario that runs when none is given."""

from commonwatt_lab.scenarios.scenario import Customer, Scenario, check_count

PAPER_COST = "g^2 + g"


def paper_example(customers: int = 10) -> Scenario:
    """The paper's Example 2: valuations α·log(1+q), with α spread evenly from 10 to 11."""
    check_count(customers)
    alphas = [10 + index / max(customers - 1, 1) for index in range(customers)]
    members = [
        Customer(f"customer-{number}", f"{alpha!r}*log(1+q)")
        for number, alpha in enumerate(alphas, start=1)
    ]
    return Scenario(cost=PAPER_COST, customers=members)
