"""The utility's searches in a market with several periods."""
