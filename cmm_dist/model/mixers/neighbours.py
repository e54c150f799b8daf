"""A mixer in which each cell receives messages from the four cells beside it, and no others.

A cell sends each neighbour a separate learned message, and the board's edge sends zeros.
Information therefore travels one cell in each block call. No weight belongs to a position, so the
weights fit every board.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cmm_dist.config.schema import ModelConfig
from cmm_dist.model.ends import CellHeads
from cmm_dist.model.layers import (
    SWIGLU_AND_PREFIX,
    Block,
    Weights,
    linear_weight,
    rms_norm,
    truncated_normal,
)
from cmm_dist.plugins import register
from cmm_dist.tasks import Task

GAIN = 3.0  # on logits, which need a wider range than a state of unit RMS has


def _from_next(t: Tensor, dim: int) -> Tensor:
    # Not F.pad, for which inductor's CPU code tests every element's place.
    lost, kept = t.split([1, t.shape[dim] - 1], dim)
    return torch.cat([kept, torch.zeros_like(lost)], dim)


def _from_previous(t: Tensor, dim: int) -> Tensor:
    kept, lost = t.split([t.shape[dim] - 1, 1], dim)
    return torch.cat([torch.zeros_like(lost), kept], dim)


def _hear(messages: Tensor, shape: tuple[int, int]) -> Tensor:
    """[D, cells x B] to the same; each quarter of the channels comes from one side."""
    below, left, right, above = messages.view(4, len(messages) // 4, *shape, -1).unbind()
    heard = _from_next(below, 1), _from_previous(left, 2), _from_next(right, 2)
    return torch.cat([*heard, _from_previous(above, 1)]).flatten(1)


class CellEmbeddingAndHeads(CellHeads):
    """Gives each cell one token, with no prefix. The halting head sees each channel's maximum.

    A few-shot puzzle's embedding holds a vector for each token, and one that all cells get.
    """

    def __init__(self, config: ModelConfig, task: Task) -> None:
        super().__init__()
        self.tokens, width = task.seq_len, config.hidden_size
        self.puzzle_width = (1 + task.vocab_size) * width * task.few_shot
        self.embedding = nn.Parameter(truncated_normal(task.vocab_size, width, std=0.5))
        self.add_heads(config, task)

    def embed(self, cells: Tensor, w: Weights) -> Tensor:
        x = F.embedding(cells.T, w["embedding"]).transpose(0, 1)  # token-major in memory
        if not self.puzzle_width:
            return x
        own = w["prefix"].unflatten(1, (-1, x.shape[-1]))
        # A product, since the gradient of a lookup adds up in no fixed order on a GPU.
        rows = torch.arange(-1, own.shape[1] - 1, device=cells.device)
        return x + ((cells[..., None] == rows) | (rows < 0)).to(x.dtype) @ own

    def read(self, z_h: Tensor, w: Weights) -> tuple[Tensor, Tensor]:
        rows = z_h.transpose(0, 1)
        logits = F.linear(rows, GAIN * w["head"])
        if "halt_margin" in w:
            return logits.transpose(0, 1), self.doubt(rows, logits, w)
        return logits.transpose(0, 1), F.linear(rows.amax(0), w["halt_weight"], w["halt_bias"])


@register("mixer", "neighbours")
class NeighbourBlock(Block):
    """Lets each cell of a grid read only its four neighbours, so it takes grids of any size."""

    ends = CellEmbeddingAndHeads
    ignores = (*Block.ignores, *SWIGLU_AND_PREFIX, "positions")
    any_size = True

    def __init__(self, config: ModelConfig, shape: tuple[int, int]) -> None:
        super().__init__()
        self.shape, width = shape, config.hidden_size
        inner = max(1, round(config.expansion * width))
        self.send = linear_weight(width, width)
        self.own_in = linear_weight(inner, width, gain=0.7)
        self.heard_in = linear_weight(inner, width, gain=0.7)
        self.bias = nn.Parameter(torch.zeros(inner))
        self.channel_out = linear_weight(width, inner, gain=0.4)

    def run(self, h: Tensor, w: Weights, config: ModelConfig) -> Tensor:  # type: ignore[override]
        own = h.flatten(0, 1) / 2  # the input is a sum of two states
        heard = _hear(w["send"] @ own.T, self.shape).T
        inner = F.linear(own, w["own_in"]) + F.linear(heard, w["heard_in"]) + w["bias"]
        update = F.linear(F.relu(inner), w["channel_out"])
        return rms_norm(own + update, -1, config.norm_eps).view(h.shape)
