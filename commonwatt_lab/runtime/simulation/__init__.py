"""Runs the real state machines over an in-memory link, in virtual time."""
