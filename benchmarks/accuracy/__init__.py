"""Sudoku-Extreme accuracy against the CPU time of training, for our recipe and two peers."""
