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
    before: State  # the state at the segment's start
    z_h: Tensor  # [B, S, D], at its end
    z_l: Tensor
    logits: Tensor  # float32 [B, cells, vocabulary]
    halting: Tensor  # float32 [B, 2]: the logits of halting and of going on
    segments: Tensor  # int64 [B]: the segments spent on each puzzle, including this one
    training: bool = False
    previous: Any = None  # the state one cycle before the segment's end

    @property
    def residual(self) -> Tensor:
        """float32 [B]: the RMS change of z_H in the segment's last cycle."""
        return (self.z_h.float() - self.previous.z_h).square().mean((1, 2)).sqrt()

    @torch.no_grad()
    def halts(self, act: ActConfig) -> Tensor:
        """Return which puzzles may stop according to the rule `act.halting`, bool [B]."""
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
    """Halts when the halting head finds the answer more likely right than wrong, as in TRM."""
    return segment.halting[:, 0] > 0


@register("halting", "q_learning")
def q_learning(segment: Segment) -> Tensor:
    """Halts when the learned value of halting exceeds that of continuing, as in HRM."""
    return segment.halting[:, 0] > segment.halting[:, 1]


@register("halting", "confident")
def confident(segment: Segment, probability: float = 0.98) -> Tensor:
    """Halts when the halting head is nearly sure that the answer is right.

    At even odds, even a perfect head would give up answers that a later segment corrects. In
    training an early halt loses nothing and frees the slot, so there the rule acts like `bce`.

    Args:
        probability: A puzzle halts when the head's probability exceeds this value.
    """
    halt = segment.halting[:, 0]
    return halt > 0 if segment.training else halt.sigmoid() > probability


@register("halting", "resting")
def resting(segment: Segment, below: float = 0.06) -> Tensor:
    """Halts when the state has stopped moving, which a model learns from the loss term `rest_z`.

    The noise of training keeps every state moving, so there the rule acts like `bce`.

    Args:
        below: A puzzle halts when the RMS change of z_H in the last cycle is below this value.
    """
    return bce(segment) if segment.training else segment.residual < below
