"""Sudoku-Extreme accuracy against the CPU time of training, for our recipes and two peers."""
