"""The utility's side of each dynamic: which signal comes next, and when to stop."""
