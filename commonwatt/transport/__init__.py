"""MQTT 3.1.1: addresses, connections, and the loop that drives a node over them."""
