"""What a curious utility can learn from the messages, with and without masks."""
