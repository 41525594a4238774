"""Sweeps of a scenario's keys, with repeats, summed up in one table."""
