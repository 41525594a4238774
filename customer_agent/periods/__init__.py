"""A customer's side of a market with several periods."""
