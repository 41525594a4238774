"""What each operation computes: on one float, and on arrays with IEEE infinities."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

# Fast, but these raise where the array versions give an infinity or NaN.
ON_FLOATS: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "neg": operator.neg,
    "log": math.log,
    "log1p": math.log1p,
    "exp": math.exp,
    "sqrt": math.sqrt,
    "tanh": math.tanh,
    "cosh": math.cosh,
    "min": min,
    "max": max,
    "if_positive": lambda test, value: value if test > 0 else 0.0,
    "if_zero": lambda test, value: value if test == 0 else 0.0,
}

ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "neg": np.negative,
    "log": np.log,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "tanh": np.tanh,
    "cosh": np.cosh,
    "min": np.minimum,
    "max": np.maximum,
    "if_positive": lambda test, value: np.where(test > 0, value, 0.0),
    "if_zero": lambda test, value: np.where(test == 0, value, 0.0),
}
