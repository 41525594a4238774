"""Whether the emulated network does what it is told: python benchmarks/network.py [BROKER]

Clean and delayed runs of Example 2 at N = 10 take turns.
"""

import math
import statistics
import sys
from dataclasses import replace

from commonwatt_lab import paper_example, run

BROKER = sys.argv[1] if len(sys.argv) > 1 else "auto"
EXAMPLE = replace(paper_example(10), dynamics="best-response")


def growth_ms(**options):
    clean = run(EXAMPLE, **options)
    delayed = run(replace(EXAMPLE, network={"delay_ms": 20}), **options)
    return delayed.latency_ms.p50 - clean.latency_ms.p50


def observed_loss(loss):
    """From the utility's own counts: a report needs a signal and itself to get through."""
    result = run(replace(EXAMPLE, network={"loss": loss}), broker=BROKER)
    reports = result.messages - result.rounds - result.retransmissions
    asked = result.rounds * len(EXAMPLE.customers) + result.retransmissions
    return 1 - math.sqrt(reports / asked)


growths = [growth_ms(broker=BROKER) for _ in range(5)]
print("20 ms each way adds to the median round:")
print(f"  over MQTT {statistics.median(growths):.2f} ms ({min(growths):.2f} to {max(growths):.2f})")
print(f"  simulated {growth_ms(simulated=True)} ms")
for loss in (0.01, 0.1, 0.3):
    print(f"loss = {loss}: observed {observed_loss(loss):.4f}")
