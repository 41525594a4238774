"""From meter readings to a scenario that a person can read and edit."""
