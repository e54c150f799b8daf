"""Sizes that follow from the settings alone, shared by the model and the planner."""

import math

from cmm_dist.config.schema import ModelConfig


def swiglu_width(inputs: int, expansion: float, multiple: int = 256) -> int:
    return multiple * max(1, math.ceil(round(expansion * inputs * 2 / 3) / multiple))


def calls_per_segment(model: ModelConfig) -> int:
    """Return how often a segment applies F. Each application is `model.layers` block calls."""
    return model.h_cycles * (model.l_cycles + 1)
