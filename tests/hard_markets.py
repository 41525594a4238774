"""Seeded synthetic markets that are hard on the default dynamic, each against an exact solution.

python tests/hard_markets.py 2000; --seed N shows one. The solver here uses nothing of the product.
"""

import argparse
import logging
import math
import random
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import accumulate, pairwise

from commonwatt_lab import Customer, Scenario, run

GAMES = "incentive", "strategic", "price-taking"


class Market:
    """C = βg² + bg + Σ jump·max(g − at, 0). A customer is α·log(1+q), or (width, price) steps."""

    def __init__(self, seed):
        dice = random.Random(seed)
        count = round(2 * 100 ** dice.random())
        self.game = dice.choice([*GAMES, "incentive"])
        self.beta, self.b = 10 ** dice.uniform(-1, 0.7) / count, dice.uniform(0.1, 2)
        places = sorted(count * dice.uniform(0.1, 1.5) for _ in range(dice.choice([0, 0, 1, 1, 2])))
        self.kinks = [(at, 10 ** dice.uniform(-0.5, 3)) for at in places]
        shares, rival = [dice.random() ** 2 for _ in range(4)], dice.uniform(3, 10)

        def customer():
            match dice.choices(["bid", "near tie", "table", "log"], shares)[0]:
                case "bid":
                    return [(dice.uniform(0.2, 4), dice.uniform(1, 15))]
                case "near tie":
                    return [(dice.uniform(1, 9), rival * (1 - 10 ** dice.uniform(-7, -2)))]
                case "table":
                    prices = sorted(dice.uniform(1, 20) for _ in range(dice.randint(2, 5)))
                    return [(dice.uniform(0.1, 1.5), price) for price in reversed(prices)]
            return dice.uniform(3, 20)

        self.customers = [customer() for _ in range(count)]

    def scenario(self, **keys):
        def described(name, own):
            if isinstance(own, float):
                return Customer(name, f"{own!r}*log(1+q)")
            if len(own) == 1:
                return Customer(name, f"{own[0][1]!r}*q", max=own[0][0])
            edges = pairwise(accumulate((width for width, _ in own), initial=0.0))
            steps = zip(edges, own, strict=True)
            return Customer(name, [(q, price) for ends, (_, price) in steps for q in ends])

        kinks = "".join(f" + {jump!r}*max(g - {at!r}, 0)" for at, jump in self.kinks)
        customers = [described(f"c{at}", own) for at, own in enumerate(self.customers)]
        cost = f"{self.beta!r}*g^2 + {self.b!r}*g{kinks}"
        return Scenario(cost=cost, customers=customers, game=self.game, **keys)

    def answers(self, position):
        """At a place on the curve of marginal costs, where a kink is an upright stretch of 1."""
        g, jumps = position, 0.0
        for at, jump in self.kinks:
            climbed = min(max(g - at, 0.0), 1.0)
            g, jumps = (at if 0 < climbed < 1 else g - climbed), jumps + climbed * jump
        beyond = sum(jump * max(g - at, 0) for at, jump in self.kinks)
        price, marginal = self.beta * g + self.b + beyond / g, 2 * self.beta * g + self.b + jumps
        base = marginal if self.game == "incentive" else price
        tilt = (marginal - price) / g if self.game == "strategic" else 0.0

        def demand(own):  # where the marginal value meets base + tilt·q
            if isinstance(own, float):
                spare, slope = max(own - base, 0.0), base + tilt
                return 2 * spare / (slope + math.sqrt(slope**2 + 4 * tilt * spare))
            q = 0.0
            for width, value in own:
                if value <= base + tilt * (q + width):
                    return max(q, (value - base) / tilt) if tilt > 0 else q
                q += width
            return q

        return g, [demand(own) for own in self.customers]

    def solution(self):
        """Bisect to neighbouring floats. Whoever jumps between the two takes what is left."""
        low, high = 1e-12, 1e5
        while low < (middle := (low + high) / 2) < high:
            g, demands = self.answers(middle)
            low, high = (middle, high) if math.fsum(demands) > g else (low, middle)
        (g, more), (_, fewer) = self.answers(low), self.answers(high)
        span = math.fsum(more) - math.fsum(fewer)
        share = min(max((g - math.fsum(fewer)) / span, 0), 1) if span else 0
        return [b + share * (a - b) for a, b in zip(more, fewer, strict=True)]


def attempt(seed, **keys):
    """The rounds, the largest relative error (infinite if anyone is unbilled), any fallback."""
    market = Market(seed)
    result, exact = run(market.scenario(**keys), simulated=True), market.solution()
    error = math.inf
    if result.billed and not result.departed:
        mean = max(statistics.fmean(exact), 1e-9)
        pairs = zip(result.customers, exact, strict=True)
        error = max(abs(each.q - q) / max(q, mean) for each, q in pairs)
    return result.rounds, error, result.finished_by


def is_sound(rounds, error, _):
    return rounds <= 700 and error <= 1e-6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=2000)
    parser.add_argument("--seed", type=int)
    parser.add_argument("--privacy", default="plain")
    arguments = parser.parse_args()
    play = partial(attempt, privacy=arguments.privacy)
    if arguments.seed is not None:
        print(vars(Market(arguments.seed)), play(arguments.seed), sep="\n")
        raise SystemExit
    with ProcessPoolExecutor(initializer=logging.disable) as pool:
        results = list(pool.map(play, range(arguments.count), chunksize=10))
    rounds, errors, fallbacks = zip(*results, strict=True)
    print(f"rounds: median {statistics.median(rounds):g}, at most {max(rounds)}")
    print(f"largest error {max(errors):.1e}; {sum(map(bool, fallbacks))} finished by probe")
    failed = {seed: each for seed, each in enumerate(results) if not is_sound(*each)}
    raise SystemExit(f"failed: {failed}" if failed else 0)
