"""Starts a run's processes and sees that none outlives it.

The launcher (the user's process) starts one supervisor, which starts the broker and the nodes. The
supervisor stops them all when its standard input closes, as it does however the launcher ends.
"""
