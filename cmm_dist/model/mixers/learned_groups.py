"""A mixer that learns which cells belong together. Its weights fit one board size.

Each of several partitions sorts the tokens softly into groups, and a token hears the mean message
of the others in its group. The groups start at random, and on Sudoku they become rows, columns and
boxes. A token's message is the first quarter of its channels.
"""

import torch
from torch import Tensor, nn

from cmm_dist.config.schema import ModelConfig
from cmm_dist.errors import UserError
from cmm_dist.model.layers import (
    Block,
    Weights,
    linear_weight,
    mix_channels,
    rms_norm,
    swiglu_weights,
)
from cmm_dist.model.mixers.pooling import widen
from cmm_dist.plugins import register

MEAN_GAIN = 3.0  # on what a token hears, because a mean is smaller than the messages in it
_SHARPNESS = 14.0
_FLOOR = 1e-6  # for a token that is alone in its group


def random_memberships(partitions: int, cells: int, groups: int, sharpness: float) -> nn.Parameter:
    """[partitions, cells, groups]: how much each cell belongs to each group.

    They become logits when multiplied by `sharpness`, so a larger one makes them learn faster.
    """
    if partitions < 1 or groups < 1:
        raise UserError("model.options.partitions and groups must be 1 or more")
    return nn.Parameter(torch.randn(partitions, cells, groups) / sharpness)


def shares_of(memberships: Tensor, sharpness: float) -> Tensor:
    """[partitions x cells, cells]: how much each cell hears of each other one."""
    belongs = (widen(memberships) * sharpness).softmax(-1)
    together = belongs @ belongs.mT * (1 - torch.eye(belongs.shape[1], device=belongs.device))
    # Do not centre these. With shares that add up to zero, training often finds no groups.
    shares = MEAN_GAIN * together / (together.sum(-1, keepdim=True) + _FLOOR)
    return shares.flatten(0, 1).to(memberships.dtype)


@register("mixer", "learned_groups")
class LearnedGroupsBlock(Block):
    """Learns groups of cells, and lets each cell hear the mean message of the others in its groups.

    Args:
        partitions: How many ways of dividing the cells into groups are learned.
        groups: The most groups in each partition. Spare ones help to keep real groups apart.
    """

    def __init__(
        self, config: ModelConfig, tokens: int, partitions: int = 4, groups: int = 32
    ) -> None:
        super().__init__()
        width = config.hidden_size
        self.memberships = random_memberships(partitions, tokens, groups, _SHARPNESS)
        self.channel_in, self.channel_out = swiglu_weights(width, config)
        self.channel_in = linear_weight(len(self.channel_in), width + partitions * (width // 4))

    @staticmethod
    def prepare(w: Weights) -> Weights:
        return {
            "shares": shares_of(w["memberships"], _SHARPNESS),
            "channel_in": w["channel_in"],
            "channel_out": w["channel_out"],
        }

    @staticmethod
    def run(h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        h = rms_norm(h, -1, config.norm_eps)
        messages = h.chunk(4, -1)[0]
        heard = (w["shares"] @ messages.flatten(1)).view(-1, *messages.shape)
        return mix_channels(h, w, config, *heard.unbind())
