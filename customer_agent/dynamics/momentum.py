"""Nesterov's momentum, restarted by each customer for itself (O'Donoghue and Candès, 2015)."""

import math


class Momentum:
    """Says how far a report should run ahead of the last two responses."""

    def __init__(self) -> None:
        self._rounds, self._g = 0, math.nan

    def weight(self, g: float, reported: float, response: float, before: float) -> float:
        """β, for the report response + β·(response − before), at the total g that was heard.

        It starts again from 0 when the last report has overshot. It is also 0 while the utility
        holds the total still, so that a sound customer then moves one way only.
        """
        overshot = (reported - response) * (response - before) > 0
        self._rounds = 0 if overshot or g == self._g else self._rounds + 1
        self._g = g
        return self._rounds / (self._rounds + 3)
