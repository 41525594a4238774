"""The real state machines, joined in memory."""

import published
import pytest
from closed_forms import CASES
from link import GENERAL, Link, negotiate

from commonwatt.economics.rules import Dynamics, Game
from utility_node.events import Concluded
from utility_node.market import Market
from utility_node.settings import Settings


def example_2(count):
    return [f"{10 + i / (count - 1)}*log(1+q)" for i in range(count)]


@pytest.mark.parametrize("dynamics", GENERAL)
@pytest.mark.parametrize("name", CASES)
def test_closed_form(name, dynamics):
    cost, game, customers, demands = CASES[name]
    outcome = negotiate(Settings(cost, Game(game), dynamics=dynamics), customers)
    assert outcome.failure is None
    assert outcome.demands == pytest.approx(demands, rel=1e-8, abs=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("game", Game)
@pytest.mark.parametrize("count", [2, 3, 5, 10, 30, 100, 212, 500, 1000])
def test_probe_takes_at_most_25_rounds(count, game):
    outcome = negotiate(Settings("g^2 + g", game, dynamics=Dynamics.PROBE), example_2(count))
    assert outcome.failure is None
    assert outcome.rounds <= 25
    if count in published.EXAMPLE_2:
        assert outcome.accounts.g == pytest.approx(published.example_2(count, game)[0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("game", Game)
@pytest.mark.parametrize("dynamics", [Dynamics.BEST_RESPONSE, Dynamics.GRADIENT])
def test_answering_totals_takes_at_most_1500_rounds_with_100_customers(dynamics, game):
    outcome = negotiate(Settings("g^2 + g", game, dynamics=dynamics), example_2(100))
    assert outcome.failure is None
    assert outcome.rounds <= 1500
    assert outcome.accounts.g == pytest.approx(published.example_2(100, game)[0], abs=1e-6)


# In both, the first customer should get everything, but the second has almost no reason to yield.
slow_markets = pytest.mark.parametrize(
    "valuations", [["10*q", "9.99999999*q"], ["10*q", "10*tanh(q)"]]
)


@slow_markets
@pytest.mark.parametrize("dynamics", [Dynamics.BEST_RESPONSE, Dynamics.GRADIENT])
def test_small_steps_are_not_convergence(dynamics, valuations):
    outcome = negotiate(Settings("g^2 + g", dynamics=dynamics, max_rounds=2000), valuations)
    assert outcome.demands[1] > 1e-4
    assert "still moving" in outcome.failure


@slow_markets
def test_probe_resolves_what_the_others_cannot(valuations):
    outcome = negotiate(Settings("g^2 + g", dynamics=Dynamics.PROBE), valuations)
    assert outcome.failure is None
    assert outcome.demands == pytest.approx([4.5, 0], abs=1e-7)


@pytest.mark.parametrize("dynamics", GENERAL)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-12])
def test_tolerance_is_met(dynamics, tolerance):
    settings = Settings("g^2 + g", Game.STRATEGIC, dynamics=dynamics, tolerance=tolerance)
    outcome = negotiate(settings, ["10*q", "9*q"])
    assert outcome.failure is None
    assert outcome.demands == pytest.approx([10 / 3, 7 / 3], rel=tolerance)


@pytest.mark.parametrize("dynamics", GENERAL)
def test_unbounded_demand_is_not_billed(dynamics):
    link = Link(Market(Settings("2*g", dynamics=dynamics), "t"))
    seat = link.join("greedy", "3*q")
    link.run()
    assert link.heard(Concluded) == []
    assert "has no bound" in link.nodes[seat].failure
