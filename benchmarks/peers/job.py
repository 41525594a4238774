"""The fixed job that every peer runs. Kept free of heavy imports: agents load it."""

from math import fsum

HOST = "127.0.0.1"
WARMUP = 10
G0 = 0.0


def reply(i, n, g):
    """The answer of agent i (1..n) to the broadcast g."""
    return max(0.0, (10 + (i - 1) / (n - 1)) / (2 * g + 1) - 1)


def update(g, replies):
    """The next g. fsum makes it independent of the order in which replies came."""
    return g + 0.01 * (fsum(replies) - g) / len(replies)


def plain_loop(n, rounds):
    g = G0
    for _ in range(rounds):
        g = update(g, [reply(i, n, g) for i in range(1, n + 1)])
    return g
