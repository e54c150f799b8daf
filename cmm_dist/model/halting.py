"""Halting rules. Each takes a finished segment, and gives bool [B]: which puzzles may stop."""

from torch import Tensor

from cmm_dist.model.segment import Segment
from cmm_dist.plugins import register


@register("halting", "bce")
def bce(segment: Segment) -> Tensor:
    """TRM's: the head finds the answer more likely right than wrong."""
    return segment.halting[:, 0] > 0


@register("halting", "q_learning")
def q_learning(segment: Segment) -> Tensor:
    """HRM's: to halt is worth more than to go on."""
    return segment.halting[:, 0] > segment.halting[:, 1]


@register("halting", "confident")
def confident(segment: Segment, probability: float = 0.98) -> Tensor:
    """At even odds even a perfect head gives up answers that a later segment would have mended.

    In training that loses nothing, and frees the slot for a new puzzle.
    """
    halt = segment.halting[:, 0]
    return halt > 0 if segment.training else halt.sigmoid() > probability
