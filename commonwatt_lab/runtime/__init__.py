"""What carries a market: processes, brokers, emulated links and simulation."""
