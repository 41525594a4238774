"""The paper's two examples. The second runs when no scenario is given."""

from commonwatt_lab.scenarios.scenario import Customer, Scenario, check_count

PAPER_COST = "g^2 + g"


def paper_example(customers: int = 10) -> Scenario:
    """The paper's Example 2: valuations α·log(1+q), with α spread evenly from 10 to 11."""
    check_count(customers)
    valuations = enumerate(example_2_valuations(customers), start=1)
    members = [Customer(f"customer-{number}", valuation) for number, valuation in valuations]
    return Scenario(cost=PAPER_COST, customers=members)


def example_1_valuations(count: int) -> list[str]:
    return ["10*q"] * count


def example_2_valuations(count: int) -> list[str]:
    return [f"{10 + index / max(count - 1, 1)!r}*log(1+q)" for index in range(count)]
