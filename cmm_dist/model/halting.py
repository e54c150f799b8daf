"""Halting rules. Each takes a finished `Segment`, and returns which puzzles may stop, bool [B]."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmm_dist import plugins
from cmm_dist.config.schema import ActConfig
from cmm_dist.errors import UserError
from cmm_dist.model.rules import State
from cmm_dist.plugins import register


class Segment(NamedTuple):
    """What a halting rule gets. It holds no labels, so a rule also works at test time."""

    inputs: Tensor  # int64 [B, cells]
    x: Tensor  # [B, S, D]
    before: State  # at the segment's start
    z_h: Tensor  # [B, S, D], at its end
    z_l: Tensor
    logits: Tensor  # float32 [B, cells, vocabulary]
    halting: Tensor  # float32 [B, 2]: the logits of halting and of going on
    segments: Tensor  # int64 [B]: spent on the puzzle, this one included
    training: bool = False
    previous: Any = None  # the state one cycle before its end

    @property
    def residual(self) -> Tensor:
        """float32 [B]: the RMS change of z_H in the segment's last cycle."""
        return (self.z_h.float() - self.previous.z_h).square().mean((1, 2)).sqrt()

    @torch.no_grad()
    def halts(self, act: ActConfig) -> Tensor:
        """bool [B], by the rule `act.halting`."""
        wants = plugins.find("halting", act.halting)(self, **act.options.model_dump())
        is_tensor = isinstance(wants, Tensor)
        if not is_tensor or (wants.dtype, wants.shape) != (torch.bool, self.segments.shape):
            found = f"{wants.dtype} {list(wants.shape)}" if is_tensor else type(wants).__name__
            raise UserError(
                f"the halting rule {act.halting} must return one bool for each puzzle, a tensor "
                f"of shape {list(self.segments.shape)}, and returned {found}"
            )
        return wants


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


@register("halting", "resting")
def resting(segment: Segment, below: float = 0.06) -> Tensor:
    """Stops when the state has come to rest, which a model learns from the loss term `rest_z`.

    The noise of training keeps every state moving, so there the halting head decides, as in `bce`.
    """
    return bce(segment) if segment.training else segment.residual < below
