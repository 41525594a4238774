"""Formulas of one variable: parsed, differentiated exactly, and never run as Python."""
