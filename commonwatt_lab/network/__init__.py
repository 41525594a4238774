"""Emulated network conditions. They wrap a customer's state machine, and so act alike on the way
to a real broker and in a simulation."""
