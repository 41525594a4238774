"""Reproduces the paper's figures and table."""
