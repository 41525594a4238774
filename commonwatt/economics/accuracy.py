"""What "relative" means for a demand."""

import numpy as np

from commonwatt.expressions.operations import Floats
from commonwatt.limits import NEGLIGIBLE_DEMAND


def demand_scales(demands: Floats, g: float) -> Floats:
    """Each demand, or the mean demand g/N if that is larger."""
    return np.maximum(demands, max(g / len(demands), NEGLIGIBLE_DEMAND))


def relative_gap(gaps: Floats, demands: Floats, g: float) -> float:
    """The largest gap, each relative to the scale of its demand."""
    return float(np.max(abs(gaps) / demand_scales(demands, g)))
