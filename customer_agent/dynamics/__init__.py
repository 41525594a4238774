"""The customer's side of each dynamic: how it answers a signal."""
