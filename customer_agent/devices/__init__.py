"""What a customer has beside its valuation, and must schedule over the periods."""
