"""Solves a formula for its variable, where that stands in it just once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from commonwatt.expressions.operations import Floats
from commonwatt.expressions.tape import Tape

# The operand that gives the result y, beside the other operand c. Bases are taken as positive.
_FOR_LEFT: dict[str, Callable[..., Any]] = {
    "+": np.subtract,
    "-": np.add,
    "*": np.divide,
    "/": np.multiply,
    "^": lambda y, c: np.power(y, 1 / c),
    "neg": np.negative,
    "log": np.exp,
    "log1p": np.expm1,
    "exp": np.log,
    "sqrt": np.square,
    "cosh": np.arccosh,
}
_FOR_RIGHT: dict[str, Callable[..., Any]] = {
    "+": np.subtract,
    "-": lambda y, c: c - y,
    "*": np.divide,
    "/": lambda y, c: c / y,
    "^": lambda y, c: np.log(y) / np.log(c),
}


def undo(tape: Tape, results: Floats) -> Floats | None:
    """A guess, which the caller must verify: it may be on the wrong branch, or NaN.

    None if the tape, which must be `folded`, is not one chain from the variable to its result.
    """
    known = len(tape.constants)
    register = known + len(tape.steps)
    with np.errstate(all="ignore"):
        while register > known:
            name, left, right = tape.steps[register - known - 1]
            if right is None and name in _FOR_LEFT:
                results, register = _FOR_LEFT[name](results), left
            elif right and right <= known and name in _FOR_LEFT:
                other = np.asarray(tape.constants[right - 1])
                results, register = _FOR_LEFT[name](results, other), left
            elif right is not None and 0 < left <= known and name in _FOR_RIGHT:
                results, register = _FOR_RIGHT[name](results, tape.constants[left - 1]), right
            else:
                return None
    return results if register == 0 else None
