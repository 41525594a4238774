"""Momentum under each round policy, on hard markets with slow customers, in virtual time.

python benchmarks/momentum.py [COUNT]. The fallback is off, so that it hides nothing.
"""

import logging
import random
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import count, islice
from pathlib import Path

from commonwatt_lab import run

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from hard_markets import Market

NETWORKS = [
    {"groups": {"slow": {"share": 0.1, "slow_ms": 100}}},
    {"groups": {"slow": {"share": 0.5, "slow_ms": 100}}},
    {"slow_ms": 100, "slow_chance": 0.2},
    {"tail_ms": 10, "loss": 0.05},
]


def both_ways(policy, seed):
    dice = random.Random(seed)
    keys = {"policy": policy, "deadline_ms": 15, "quorum": dice.choice([0.3, 0.5, 0.8])}
    keys |= {"network": {"delay_ms": 5, "jitter_ms": 2, **dice.choice(NETWORKS)}, "seed": seed}
    keys |= {"dynamics": "best-response", "max_rounds": 1500}
    scenarios = (Market(seed).scenario(momentum=on, **keys) for on in (False, True))
    results = (run(each, simulated=True) for each in scenarios)
    return [(each.converged, len(each.departed), each.settle_ms) for each in results]


if __name__ == "__main__":
    # The policies that reuse reports refuse a cost with kinks.
    suitable = (n for n in count() if not Market(n).kinks and 4 < len(Market(n).customers) <= 25)
    seeds = list(islice(suitable, int(sys.argv[1]) if len(sys.argv) > 1 else 100))
    with ProcessPoolExecutor(initializer=logging.disable) as pool:
        for policy in "all", "deadline", "quorum", "async":
            pairs = list(pool.map(partial(both_ways, policy), seeds))
            settled, expelled = ([sum(p[on][at] for p in pairs) for on in (0, 1)] for at in (0, 1))
            harmed = [seed for seed, (a, b) in zip(seeds, pairs, strict=True) if a[0] and not b[0]]
            ratios = [b[2] / a[2] for a, b in pairs if a[0] and b[0]]
            print(
                f"{policy}, without and with momentum: settled {settled}, expelled {expelled};",
                f"settled only without: {harmed};",
                f"time × {statistics.median(ratios):.2f}, at most {max(ratios):.2f}",
                flush=True,
            )
