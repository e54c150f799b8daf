"""Answering ARC tasks by a vote over their variants: `cmm eval`, `cmm solve`, and in training."""
