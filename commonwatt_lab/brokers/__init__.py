"""Private brokers on loopback: Mosquitto, or the embedded NATS server."""
