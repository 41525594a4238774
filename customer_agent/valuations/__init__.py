"""What energy is worth to one customer. This never leaves the customer's process."""
