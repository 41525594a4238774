"""Markets of several periods as convex programs, for CVXPY to solve independently."""

import cvxpy
import numpy as np


def equilibrium(worth, bend, most, cars, supply):
    """Maximises Σ(worth·x − bend·x²) − supply(demands), over own use x and the cars' schedules.

    Arrays have a row for each customer. A car is (owner, energy, room in each period). `supply`
    gives a cost and its constraints. The result is the objective and the totals.
    """
    own = cvxpy.Variable(np.shape(most), nonneg=True)
    demands, limits = own, [own <= most]
    if cars:
        owners, energy, room = map(np.array, zip(*cars, strict=True))
        charging = cvxpy.Variable(room.shape, nonneg=True)
        demands = own + np.eye(len(most))[:, owners] @ charging
        limits += [charging <= room, cvxpy.sum(charging, axis=1) == energy]
    cost, more = supply(demands)
    value = cvxpy.sum(cvxpy.multiply(worth, own) - cvxpy.multiply(bend, cvxpy.square(own)))
    problem = cvxpy.Problem(cvxpy.Maximize(value - cost), limits + more)
    problem.solve(cvxpy.CLARABEL, tol_gap_rel=1e-10, tol_gap_abs=1e-10, tol_feas=1e-10)
    assert problem.status == cvxpy.OPTIMAL
    return problem.value, demands.value.sum(axis=0)


def quadratic(beta, flat, game="incentive"):
    """The potential of each game for the cost beta·g² + flat·g."""

    def supply(demands):
        g = cvxpy.sum(demands, axis=0)
        square = cvxpy.sum(cvxpy.multiply(beta, cvxpy.square(g)))
        own = cvxpy.sum(cvxpy.multiply(beta, cvxpy.sum(cvxpy.square(demands), axis=0)))
        rising = {"incentive": square, "price-taking": square / 2, "strategic": (square + own) / 2}
        return rising[game] + flat * cvxpy.sum(g), []

    return supply


def dispatched(units, hours):
    """Units are (pmin, pmax, c2, c1, c0). What must run and is not needed is spilt."""
    least, most, c2, c1, c0 = np.array(units, float).T

    def supply(demands):
        g = cvxpy.sum(demands, axis=0)
        power = cvxpy.Variable((len(units), g.size))
        cost = hours * cvxpy.sum(c2 @ cvxpy.square(power) + c1 @ power + c0.sum())
        limits = [power >= least[:, None], power <= most[:, None]]
        return cost, [*limits, hours * cvxpy.sum(power, axis=0) >= g]

    return supply
