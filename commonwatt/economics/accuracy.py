"""What "relative" means for a demand."""

import numpy as np

from commonwatt.expressions.operations import Floats
from commonwatt.limits import NEGLIGIBLE_DEMAND


def relative_gap(gaps: Floats, demands: Floats, g: float) -> float:
    """The largest gap, each relative to its demand, or to the mean demand g/N if that is larger."""
    scales = np.maximum(demands, max(g / len(demands), NEGLIGIBLE_DEMAND))
    return float(np.max(abs(gaps) / scales))
