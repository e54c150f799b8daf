"""The loss terms and their balancing."""
