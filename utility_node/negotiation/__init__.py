"""One negotiation: when it opens, its rounds, and its retries."""
