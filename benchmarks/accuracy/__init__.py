"""Sudoku-Extreme accuracy against the CPU time of training, for two recipes of ours and two peers."""
