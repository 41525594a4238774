"""What the readers of tables have in common."""
