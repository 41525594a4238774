"""Awkward markets whose equilibria follow by hand. With C = g² + g: p = g + 1 and C′ = 2g + 1."""

from math import atanh, log, sqrt

from scipy.optimize import brentq


def log_optimum(alphas):
    """The demands for valuations α·log(1+q) and the cost C, where α/(1+q) = 2g + 1."""

    def demands(marginal):
        return [max(alpha / marginal - 1, 0) for alpha in alphas]

    return demands(brentq(lambda m: 2 * sum(demands(m)) + 1 - m, 1, max(alphas), xtol=1e-14))


C = "g^2 + g"
KINKED = "max(g, 9*g - 16)"  # C′ jumps from 1 to 9 at g = 2, where p = 1

# name: (cost, game, customers, demands)
CASES = {
    "linear, the lower priced out": (C, "incentive", ["10*q", "9*q"], [4.5, 0]),
    "linear, Nash": (C, "strategic", ["10*q", "9*q"], [10 / 3, 7 / 3]),
    "linear, price-taking": (C, "price-taking", ["10*q", "9*q"], [9, 0]),
    "tied": (C, "incentive", ["10*q"] * 3, [1.5] * 3),
    "tied, Nash": (C, "strategic", ["10*q"] * 3, [9 / 4] * 3),
    "tied, price-taking": (C, "price-taking", ["10*q"] * 3, [3] * 3),
    "alone": (C, "incentive", ["10*q"], [4.5]),
    "alone, Nash": (C, "strategic", ["10*q"], [4.5]),
    "alone, price-taking": (C, "price-taking", ["10*log(1+q)"], [sqrt(10) - 1]),
    "on its kink": (C, "incentive", ["min(20*q, 2*q + 18)", "7*q"], [1, 2]),
    "past its kink": (C, "incentive", ["min(20*q, 7*q + 13)"], [3]),
    "satiated": (C, "strategic", ["50*min(q, 2)", "9*q"], [2, 3]),
    "saturating": ("2*g", "incentive", ["8*tanh(q)", "6*(1-exp(-q))"], [atanh(0.75**0.5), log(3)]),
    "peaked": (C, "incentive", ["9*q - q^2"], [2]),
    "peaked, free energy": ("0", "price-taking", ["9*q - q^2", "min(q, 3)"], [4.5, 3]),
    "steep at zero": (C, "incentive", ["10*sqrt(q)"] * 2, [1, 1]),
    "steep and tiny": (C, "incentive", ["0.02*sqrt(q)", "10*q"], [1e-6, 4.5 - 1e-6]),
    "worthless at zero": ("g^2", "incentive", ["8*log(q)"], [2]),
    "all priced out": (C, "strategic", ["0.5*q", "log(1+q)", "0"], [0, 0, 0]),
    "limits bind": (C, "incentive", [("q", 1, None), ("99*q", 0, 0.5), "10*q"], [1, 0.5, 3]),
    "nobody can move": (C, "incentive", [("q", 2, 2), ("0", 0, 0)], [2, 0]),
    "thousandths": ("1000*g^2 + g", "incentive", ["10*log(1+1000*q)/1000"], [1.5e-3]),
    "millions": ("g^2/1e6 + g", "incentive", ["1e7*log(1+q/1e6)"], [1.5e6]),
    "both at once": ("2*g", "strategic", ["0.004*log(1+1000*q)", "4e6*log(1+q/1e6)"], [1e-3, 1e6]),
    "cubic cost": ("g^3", "strategic", ["8*q"] * 2, [1, 1]),
    "cost that overflows": ("exp(g) - 1", "incentive", ["1000*q"], [log(1000)]),
    "on the cost's kink": (KINKED, "incentive", ["6*log(1+q)", "10*log(1+q)"], [0.5, 1.5]),
    "linear on the cost's kink": (KINKED, "incentive", ["5*q", "8*log(1+q)"], [1.4, 0.6]),
    "past the cost's kink": (KINKED, "incentive", ["45*log(1+q)"], [4]),
    "fixed cost, covered": ("g^2 + 4", "price-taking", [("5*q", 2, 9)], [4]),
}
