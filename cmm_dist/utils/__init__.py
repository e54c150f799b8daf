"""Plumbing that the whole package uses. It imports no torch."""
