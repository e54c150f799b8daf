"""Code shared by the mixers whose tokens are (cell, value) pairs that pool their messages."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cmm_dist.model.compiling import is_exporting
from cmm_dist.model.ends import Ends
from cmm_dist.model.layers import SWIGLU_AND_PREFIX, Block, Weights, linear_weight

NEVER = -1e4  # the logit of what a cell cannot hold; finite, because StableMax needs that
LIMIT = 6.0  # on a message, so that a pool's sum less one member keeps most digits in float32
FLOOR = 1e-3  # under a logarithm
IGNORED = (*Block.ignores, *SWIGLU_AND_PREFIX, "halting_head")
_STEPS = 1024  # multiples of 1/1024, up to exp(LIMIT), add up with no rounding


def widen(t: Tensor) -> Tensor:
    return t.to(torch.promote_types(t.dtype, torch.float32))


def from_others(sent: Tensor, pooled: Callable[[Tensor], Tensor]) -> Tensor:
    """What the other members of each one's pool sent. `pooled` gives each member its pool's sum.

    A large message rounds the small ones away, in a way that depends on the order of the sum. An
    export may run in any order, so it adds the leading digits apart, which is exact.
    """
    if not is_exporting():
        return pooled(sent) - sent
    coarse = (sent * _STEPS).round() / _STEPS
    fine = sent - coarse
    return (pooled(coarse) - coarse) + (pooled(fine) - fine)


class ValueHeads(Ends):
    """A score for each token, and a halting head on how unsure the mean and worst cells are."""

    def add_heads(self, width: int) -> None:
        self.head = linear_weight(1, width, 1)
        self.halt_weight = nn.Parameter(torch.zeros(2, 2))
        self.halt_bias = nn.Parameter(torch.full((2,), -5.0))

    @staticmethod
    def doubt(scores: Tensor) -> Tensor:
        """[B, cells, values] to [B, cells]."""
        return 1 - widen(scores.detach()).softmax(-1).amax(-1)

    @staticmethod
    def halting(mean: Tensor, worst: Tensor, dtype: torch.dtype, w: Weights) -> Tensor:
        sureness = -(torch.stack([mean, worst], 1) + FLOOR).log()
        return F.linear(sureness.to(dtype), w["halt_weight"], w["halt_bias"])
