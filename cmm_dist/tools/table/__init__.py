"""The tables of `cmm table` and `cmm sweep`: variants over seeds, and models puzzle by puzzle."""
