"""Runs the real state machines over an in-recovered link, in virtual time."""
