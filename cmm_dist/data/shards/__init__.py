"""Puzzles to webdataset tars to batches."""
