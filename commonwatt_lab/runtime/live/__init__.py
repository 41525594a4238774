"""A long-lived market that customers join and leave: `commonwatt serve`, and compose."""
