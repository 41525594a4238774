"""Scenarios with several periods: their clock, loads, generators and reference."""
