"""Estimates of memory, arithmetic and traffic for a run, with no GPU present."""
