"""Ranks, collectives and ZeRO: the only code that imports Accelerate or DeepSpeed."""
