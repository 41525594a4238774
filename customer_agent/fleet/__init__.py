"""Many customers as arrays, for a feeder aggregator and for the reference solver."""
