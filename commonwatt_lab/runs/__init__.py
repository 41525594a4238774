"""A run from start to result, and the folder that it leaves."""
