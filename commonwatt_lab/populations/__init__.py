"""Many customers described by one valuation, with parameters that are drawn or read from a file."""
