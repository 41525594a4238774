"""The numbers behind the paper's figures, from the central solver or from runs over MQTT."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from commonwatt.economics.billing import exact_sum
from commonwatt.economics.cost import Cost
from commonwatt.economics.incentives import IncentiveRule
from commonwatt.economics.rules import Game, Incentive
from commonwatt.errors import RunError
from commonwatt.expressions.expression import Expression
from commonwatt.limits import LARGEST_DEMAND
from commonwatt_lab.reference.solution import Solver
from commonwatt_lab.results import Outcome
from commonwatt_lab.running import run
from commonwatt_lab.scenarios.customer import Customer
from commonwatt_lab.scenarios.examples import PAPER_COST, example_1_valuations, example_2_valuations
from commonwatt_lab.scenarios.scenario import Scenario
from customer_agent.fleet.fleet import Fleet
from customer_agent.valuations.valuation import Valuation

SIZES = range(2, 201)
MQTT_SIZES = (3, 10, 30, 100)
RULES = (Incentive.SURPLUS, Incentive.DEFICIT, Incentive.BALANCED)

Row = dict[str, float | None]
Settle = Callable[[Game, Incentive], Outcome]
Method = Callable[[list[str]], Settle]  # from the customers' valuations


def solver_of(valuations: list[str]) -> Solver:
    # The paper's valuations are known to be concave, and checking 20,000 of them takes long.
    formulas = {text: Expression(text, "q") for text in set(valuations)}
    parsed = [
        Valuation(formulas[text].value, formulas[text].slope, 0.0, LARGEST_DEMAND)
        for text in valuations
    ]
    ids = [str(number) for number in range(len(parsed))]
    return Solver(Cost(PAPER_COST), IncentiveRule(Incentive.SURPLUS), ids, Fleet.of(parsed))


def centrally(valuations: list[str]) -> Settle:
    solver = solver_of(valuations)
    return lambda game, rule: solver.outcome_in(game, IncentiveRule(rule))


def over_mqtt(broker: str, valuations: list[str]) -> Settle:
    customers = [Customer(str(number), text) for number, text in enumerate(valuations)]
    scenario = Scenario(cost=PAPER_COST, customers=customers, dynamics="probe")
    return partial(_negotiated, scenario, broker)


def _negotiated(scenario: Scenario, broker: str, game: Game, rule: Incentive) -> Outcome:
    result = run(replace(scenario, game=game, incentive=rule), broker=broker)
    if not result.converged or result.departed:
        raise RunError(f"a run over MQTT failed: {result.failure or 'a customer left'}. Try again.")
    return result


def ratios(method: Method, sizes: Iterable[int]) -> list[Row]:
    """Example 1: the Nash equilibrium over the optimum."""
    rows: list[Row] = []
    for count in sizes:
        settle = method(example_1_valuations(count))
        nash, best = (settle(game, Incentive.SURPLUS) for game in (Game.STRATEGIC, Game.INCENTIVE))
        rows.append(
            {
                "n": count,
                "demand_ratio": nash.g / best.g,
                "efficiency_ratio": nash.surplus / best.surplus,
            }
        )
    return rows


def surpluses(method: Method, sizes: Iterable[int]) -> list[Row]:
    """Example 2: the sum of the customers' surpluses, and of the `surplus` rule's credits."""
    rows = []
    for count in sizes:
        settle = method(example_2_valuations(count))
        outcomes = {"no_incentive": settle(Game.STRATEGIC, Incentive.SURPLUS)}
        for rule in RULES:
            if IncentiveRule(rule).among(count).name is rule:
                outcomes[rule.value] = settle(Game.INCENTIVE, rule)
        row: Row = {"n": count, "no_incentive": None, **dict.fromkeys(map(str, RULES))}
        for name, outcome in outcomes.items():
            row[name] = exact_sum([customer.surplus for customer in outcome.customers])
        rows.append({**row, "surplus_credits": -outcomes["surplus"].utility_balance})
    return rows
