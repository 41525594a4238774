"""The paper's own dynamics, and undamped best response."""

import json
from itertools import pairwise
from math import exp, isfinite, log

import numpy as np
import pytest
from link import Link, negotiate
from scipy.optimize import brentq
from support import commonwatt, commonwatt_json, scenario_of

from commonwatt.economics.rules import Dynamics, Game
from commonwatt_lab import run
from utility_node.events import RoundClosed
from utility_node.market import Market
from utility_node.settings import Settings

C = "g^2 + g"


def example_2(count, most=None):
    return [(f"{alpha}*log(1+q)", 0, most) for alpha in np.linspace(10, 11, count)]


def example_2_demands(count, game):
    """Given g, each condition is at most a quadratic in q."""
    alphas = np.linspace(10, 11, count)

    def demands(g):
        if game is Game.INCENTIVE:
            return alphas / (2 * g + 1) - 1
        return (np.sqrt(g * g + 4 * alphas) - g) / 2 - 1

    return demands(brentq(lambda g: demands(g).sum() - g, 0, 10, xtol=1e-14))


def totals(settings, customers):
    link = Link(Market(settings, "t", expected=len(customers), once=True))
    for number, customer in enumerate(customers):
        link.join(str(number), *customer)
    link.run()
    return [closed.g for closed in link.heard(RoundClosed)]


@pytest.mark.parametrize("dynamics", [Dynamics.REPLICATOR, Dynamics.SMITH])
@pytest.mark.parametrize("game", [Game.STRATEGIC, Game.INCENTIVE])
@pytest.mark.parametrize("count", [5, 20])
def test_replicator_and_smith_reach_the_equilibrium(dynamics, game, count):
    outcome = negotiate(Settings(C, game, dynamics=dynamics), example_2(count))
    assert outcome.failure is None
    assert outcome.demands == pytest.approx(example_2_demands(count, game), rel=1e-8)


@pytest.mark.parametrize(
    ("dynamics", "velocity", "fastest"),
    [
        (Dynamics.REPLICATOR, lambda x, f: x * (1 - x) * f, 1 / 4),
        (Dynamics.SMITH, lambda x, f: (1 - x) * max(f, 0) - x * max(-f, 0), 1),
        (Dynamics.BNN, lambda x, f: (1 - x) ** 2 * max(f, 0) - x**2 * max(-f, 0), 1),
    ],
)
@pytest.mark.parametrize(
    ("worth", "least", "x"), [(5, 0, 0.4), (17, 6, 0.6)]
)  # moving down, and up
def test_rounds_are_euler_steps_of_the_published_equation(
    dynamics, velocity, fastest, worth, least, x
):
    mass, curvature = 10, 2
    found = totals(Settings(C, dynamics=dynamics, max_rounds=4), [(f"{worth}*q", least, mass)])
    expected = []
    for _ in found:
        expected.append(mass * x)
        x += velocity(x, worth - (2 * mass * x + 1)) / (fastest * mass * curvature)
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("game", [Game.STRATEGIC, Game.INCENTIVE])
@pytest.mark.parametrize("count", [5, 20])
def test_error_of_bnn_keeps_falling(game, count):
    errors = []
    for rounds in (30, 100, 300, 900):
        settings = Settings(C, game, dynamics=Dynamics.BNN, max_rounds=rounds)
        outcome = negotiate(settings, example_2(count))
        assert "still moving" in outcome.failure
        errors.append(abs(outcome.demands - example_2_demands(count, game)).max())
    assert all(later < earlier for earlier, later in pairwise(errors))
    assert errors[-1] < 0.8 * errors[0]


@pytest.mark.parametrize("game", [Game.STRATEGIC, Game.INCENTIVE])
@pytest.mark.parametrize("count", [5, 20])
@pytest.mark.parametrize("noise", [2, 0.02, 1e-9])
def test_logit_reaches_its_own_rest_point(game, count, noise):
    """There the fitness is η·log(x/(1 − x))."""
    mass = 3

    def demand(alpha, g):
        def imbalance(q):
            charge = 2 * g + 1 if game is Game.INCENTIVE else g + 1 + q
            return alpha / (1 + q) - charge - noise * log(q / (mass - q))

        return brentq(imbalance, 1e-300, mass - 1e-15, xtol=1e-15) if imbalance(1e-300) > 0 else 0

    def demands(g):
        return [demand(alpha, g) for alpha in np.linspace(10, 11, count)]

    expected = demands(brentq(lambda g: sum(demands(g)) - g, 2, 20, xtol=1e-14))
    settings = Settings(C, game, dynamics=Dynamics.LOGIT, logit_noise=noise)
    outcome = negotiate(settings, example_2(count, mass))
    assert outcome.failure is None
    assert outcome.demands == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    "dynamics", [Dynamics.REPLICATOR, Dynamics.SMITH, Dynamics.BNN, Dynamics.LOGIT]
)
@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_no_overflow_on_a_steep_cost(dynamics, unit):
    customers = [(f"1e9*sqrt(q/{unit})", 0, 5000 * unit)] * 3  # exp overflows long before the max
    found = totals(Settings(f"exp(g/{unit}) - 1", dynamics=dynamics, max_rounds=300), customers)
    g = brentq(lambda g: 5e8 / (g / 3) ** 0.5 - exp(g), 1, 100)
    assert all(map(isfinite, found))
    assert abs(found[-1] / unit - g) < abs(found[0] / unit - g) < 5


@pytest.mark.parametrize("dynamics", [Dynamics.REPLICATOR, Dynamics.SMITH])
def test_limits_and_priced_out_customers(dynamics):
    customers = [("q", 1, None), ("99*q", 0, 0.5), "10*q", "8*q", "0.5*q", ("0", 0, 0)]
    outcome = negotiate(Settings(C, dynamics=dynamics), customers)
    assert outcome.failure is None
    assert outcome.demands == pytest.approx([1, 0.5, 3, 0, 0, 0], abs=1e-7)


@pytest.mark.parametrize("dynamics", [Dynamics.REPLICATOR, Dynamics.SMITH, Dynamics.BNN])
def test_crawl_under_a_huge_mass_is_not_taken_for_rest(dynamics):
    outcome = negotiate(Settings(C, dynamics=dynamics, max_rounds=100), [("7*q", 0, 9e11)])
    assert outcome.demands[0] > 5  # the optimum is 3
    assert "still moving" in outcome.failure


@pytest.mark.parametrize("dynamics", ["replicator", "smith", "bnn"])
def test_over_mqtt(dynamics):
    result = run(scenario_of(C, example_2(5), game="strategic", dynamics=dynamics))
    assert result.converged
    expected = example_2_demands(5, Game.STRATEGIC)
    assert [each.q for each in result.customers] == pytest.approx(expected, rel=1e-8)


def test_logit_says_how_near_it_rests():
    done = commonwatt("run", "--customers", 5, "--dynamics", "logit", "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["converged"], result["billed"]) == (1, False, True)
    assert 1e-4 < result["reference"]["max_error"] < 0.02
    assert "logit has come to rest near the equilibrium" in done.stderr
    assert f"{result['reference']['max_error']:.1e}" in done.stderr


def test_bnn_that_runs_out_of_rounds_is_not_called_converged():
    result = commonwatt_json("run", "--dynamics", "bnn", "--max-rounds", 200, status=1)
    assert (result["converged"], result["billed"]) == (False, False)
    assert "BNN slows down" in result["failure"]


def test_undamped_cycle_is_noticed():
    """Three times 10q: alone each would take 4.5, and beside two that do, nothing."""
    result = run(scenario_of(C, ["10*q"] * 3, dynamics="undamped"))
    assert (result.converged, result.rounds < 40) == (False, True)
    assert "cycle of 2 rounds, with g between 0 and 13.5" in result.failure


def test_oscillation_that_dies_down_is_no_cycle():
    outcome = negotiate(Settings(C, Game.STRATEGIC, dynamics=Dynamics.UNDAMPED), example_2(5))
    assert outcome.failure is None
    assert outcome.demands == pytest.approx(example_2_demands(5, Game.STRATEGIC))
