"""From the last reports to receipted bills."""
