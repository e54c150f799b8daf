"""Optimizers. All work in fp32, whatever the precision."""
