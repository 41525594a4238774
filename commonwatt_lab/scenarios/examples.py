"""The paper's two examples. The second runs when no scenario is given."""

from commonwatt.errors import located
from commonwatt.values import Whole
from commonwatt_lab.scenarios.customer import Customer
from commonwatt_lab.scenarios.population import Population
from commonwatt_lab.scenarios.scenario import MAX_CUSTOMERS, Scenario, check_count

PAPER_COST = "g^2 + g"
_MOST_LISTED = 500


def paper_example(customers: int = 10) -> Scenario:
    """The paper's Example 2: valuations α·log(1+q), with α spread evenly from 10 to 11.

    Past 100,000 customers, they are one population.
    """
    if isinstance(customers, bool) or not isinstance(customers, int):
        with located("customers"):
            customers = Whole(1)(customers)
    if customers > MAX_CUSTOMERS:
        return example_2_as_population(customers)
    check_count(customers)
    valuations = enumerate(example_2_valuations(customers), start=1)
    members = [Customer(f"customer-{number}", valuation) for number, valuation in valuations]
    return Scenario(cost=PAPER_COST, customers=members)


def example_2(count: int) -> Scenario:
    """Example 2, with its customers listed or as a population, whichever is quicker to make."""
    return example_2_as_population(count) if count > _MOST_LISTED else paper_example(count)


def example_2_as_population(count: int) -> Scenario:
    """Example 2, with no object for each customer."""
    alphas = {"alpha": "spread(10, 11)"}
    everyone = Population("customer", "alpha*log(1+q)", count=count, parameters=alphas)
    return Scenario(cost=PAPER_COST, populations=[everyone])


def example_1_valuations(count: int) -> list[str]:
    """Those of the paper's Example 1, for so many customers."""
    return ["10*q"] * count


def example_2_valuations(count: int) -> list[str]:
    """Those of the paper's Example 2, for so many customers."""
    return [f"{10 + index / max(count - 1, 1)!r}*log(1+q)" for index in range(count)]
