"""What masks cost: python benchmarks/masks.py [PAIRS]

Plain and masked runs over MQTT take turns. Then one customer's own work is timed as N grows.
"""

import logging
import statistics
import sys
import time
import timeit
from dataclasses import replace
from functools import partial

from commonwatt.protocol.masks import Masks, new_key, pack, place_in
from commonwatt_lab import paper_example, run


def durations_ms(count, privacy, **keys):
    """Of the first round, and of the median one."""
    scenario = replace(
        paper_example(count), dynamics="probe" if keys else "", privacy=privacy, **keys
    )
    result = run(scenario)
    assert result.converged
    first, *later = result.rounds_frame().duration_ms
    return first, statistics.median(later)


def compare(pairs, count, **keys):
    rounds, agreements = [], []
    for _ in range(pairs):
        (first, plain), (with_keys, masked) = (
            durations_ms(count, each, **keys) for each in ("plain", "masked")
        )
        rounds.append(masked / plain)
        agreements.append((with_keys - first) / plain)
        print(f"  plain {plain:.1f} ms, masked {masked:.1f} ms, keys {with_keys - first:.0f} ms")
    print(
        f"N = {count} {keys or ''}: a masked round takes {statistics.median(rounds):.2f} plain "
        f"ones, and agreeing the keys {statistics.median(agreements):.1f}"
    )


def own_work_us(count):
    secret = new_key()
    own = secret.public_key().public_bytes_raw()
    keys = b"".join(
        sorted([own, *(new_key().public_key().public_bytes_raw() for _ in range(count - 1))])
    )

    def agree():
        return Masks(secret, keys, place_in(keys, own), 1)

    timed = partial(timeit.repeat, timer=time.process_time, number=100, repeat=7)
    hide = agree().hide
    return (min(timed(each)) * 1e4 for each in (agree, lambda: hide(pack([1.0], 0.1))))


logging.disable()
pairs = int(sys.argv[1]) if sys.argv[1:] else 5
compare(pairs, 100)
compare(pairs, 1000, hosts=2)
for count in 100, 1000, 2500:
    print(
        "N = {}: {:.0f} µs for the keys, {:.1f} µs for a report".format(count, *own_work_us(count))
    )
