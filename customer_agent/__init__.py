"""The customer: its private valuation, its update rules and its state machine. Nothing here is
public; use `commonwatt agent`."""
