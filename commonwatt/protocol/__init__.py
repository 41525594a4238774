"""The wire protocol: messages, topics, and the shape of a node that speaks them."""
