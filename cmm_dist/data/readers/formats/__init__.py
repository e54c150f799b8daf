"""File formats to plain values, within limits. Nothing here knows what a puzzle is."""
