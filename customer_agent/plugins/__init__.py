"""Users' own Python. It runs in a process apart, so that it can fail only its own customer."""
