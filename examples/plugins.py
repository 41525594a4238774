"""A valuation and an update rule of your own:

commonwatt agent --valuation examples/plugins.py:comfort --rule examples/plugins.py:hesitant
"""

import math


def comfort(q):
    return 12 * math.atan(q)


def comfort_derivative(q):
    """Optional. Without it, the slope is estimated from the values."""
    return 12 / (1 + q * q)


def hesitant(turn):
    """Moves only half of the way that the market's own dynamic would."""
    return turn.q + 0.5 * (turn.suggested - turn.q)
