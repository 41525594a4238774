"""The utility: membership, rounds and settlement. It is never handed a valuation. Nothing here
is public; use `commonwatt utility`."""
