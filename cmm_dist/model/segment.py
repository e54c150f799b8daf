"""What a halting rule sees of a finished segment, and how the rule is asked."""

from typing import NamedTuple

import torch
from torch import Tensor

from cmm_dist import plugins
from cmm_dist.config.schema import ActConfig
from cmm_dist.errors import UserError
from cmm_dist.model.recursion import State


class Segment(NamedTuple):
    """Of B puzzles. It holds no labels, so a rule is the same in training and at test time."""

    inputs: Tensor  # int64 [B, cells]
    x: Tensor  # [B, S, D]
    before: State  # at the segment's start
    z_h: Tensor  # [B, S, D], at its end
    z_l: Tensor
    logits: Tensor  # float32 [B, cells, vocabulary]
    halting: Tensor  # float32 [B, 2]: the logits of halting and of going on
    segments: Tensor  # int64 [B]: spent on the puzzle, this one included
    training: bool = False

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
