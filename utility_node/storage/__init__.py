"""What the utility keeps on disk, and recovers from it."""
