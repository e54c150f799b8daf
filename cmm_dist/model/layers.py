"""The base class of all blocks, and the layers that mixers share.

The paper's block mixes the tokens, adds and normalises, and then applies a SwiGLU, adds and
normalises. A block owns its weights, but its pure function `run` takes them as an argument. The
recursion casts the weights once in each segment, and one compiled `run` serves all block calls.

`run` works token-major, on [S, B, D]. Mixing tokens is then one matrix product from the left and
mixing channels one from the right, so nothing is transposed.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cmm_dist.config.schema import ModelConfig
from cmm_dist.config.shapes import swiglu_width
from cmm_dist.model.activations import ACTIVATIONS

Weights = Mapping[str, Tensor]
SWIGLU_AND_PREFIX = ("activation", "inner_multiple", "prefix_len", "prefix_width")  # their settings

_STD_WITHIN_TWO_SIGMA = 0.87962566


def truncated_normal(*shape: int, std: float) -> Tensor:
    """Cut at two sigma and widened so that the result has deviation `std`, as in HRM and TRM."""
    sigma = std / _STD_WITHIN_TWO_SIGMA
    return nn.init.trunc_normal_(torch.empty(shape), std=sigma, a=-2 * sigma, b=2 * sigma)


def linear_weight(outputs: int, inputs: int, gain: float = 1) -> nn.Parameter:
    return nn.Parameter(truncated_normal(outputs, inputs, std=gain / math.sqrt(inputs)))


def rms_norm(h: Tensor, dim: int, eps: float) -> Tensor:
    wide = h.to(torch.promote_types(h.dtype, torch.float32))
    return (wide * torch.rsqrt((wide * wide).mean(dim, keepdim=True) + eps)).to(h.dtype)


def gated(gate: Tensor, up: Tensor, dim: int, config: ModelConfig) -> Tensor:
    """SwiGLU's act(g) v, or one of the two gates that normalise along `dim`."""
    if config.activation == "offset":
        # Without the 1, an untrained layer is purely quadratic and slow to learn a linear map.
        return rms_norm((gate + 1) * up, dim, config.norm_eps) / 2
    if config.activation == "normed":
        return gate.sigmoid() * rms_norm(gate * up, dim, config.norm_eps)
    return ACTIVATIONS[config.activation](gate) * up


def swiglu_weights(
    inputs: int, config: ModelConfig, width: int = 0
) -> tuple[nn.Parameter, nn.Parameter]:
    """In and out. A normalised gate's output is never small, so its matrix starts small."""
    width = width or swiglu_width(inputs, config.expansion, config.inner_multiple)
    gain = 1 if config.activation in ACTIVATIONS else 0.3
    return linear_weight(2 * width, inputs), linear_weight(inputs, width, gain)


def mix_channels(h: Tensor, w: Weights, config: ModelConfig, *more: Tensor) -> Tensor:
    """Add the channel MLP's output to `h`, and normalise. The MLP reads `h` and any `more`."""
    gate, up = F.linear(torch.cat([h, *more], -1) if more else h, w["channel_in"]).chunk(2, -1)
    update = F.linear(gated(gate, up, -1, config), w["channel_out"])
    return rms_norm(h + update, -1, config.norm_eps)


class Block(nn.Module):
    """The base class of a mixer that defines the whole block, and not only the mixing layer.

    A subclass is built as `cls(config, tokens)`, from the settings under `model` and the number of
    tokens. It also gets `task` if its constructor names that, and its other arguments come from
    `model.options`. AlgGradNorm measures gradients at its parameter `channel_out`, or else at its
    last parameter.
    """

    ends: ClassVar[Any] = None  # the class of its embedding and heads, if not the usual one
    ignores: ClassVar[tuple[str, ...]] = ("heads", "rope_theta", "qk_norm")  # under `model`
    # Whether its weights fit a board of any size. It is then built from the board's shape.
    any_size: ClassVar[bool] = False
    channel_major: ClassVar[bool] = False  # whether it wants its [S, B, D] as [D, S, B] in memory
    # fp16 tensor cores want a multiple of 8 numbers along the axis that is contiguous in memory.
    # In half precision these matrices are laid out by columns, since their rows have any length.
    by_columns: ClassVar[tuple[str, ...]] = ()

    @staticmethod
    def prepare(w: Weights) -> Weights:
        """Turn the block's parameters and buffers into the `w` of `run`, once in each segment."""
        return w

    def see(self, inputs: Tensor) -> Weights:
        """Return extra entries of `w` for the puzzles, int64 [B, cells], once in each segment."""
        return {}

    @staticmethod
    def run(h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        """Compute one block call with the weights `w`. Input and output are both [S, B, D]."""
        raise NotImplementedError

    def forward(self, h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        """Call `run` as a module, so that forward hooks on the block are called."""
        return self.run(h, w, config)


class SwigluBlock(Block):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.channel_in, self.channel_out = swiglu_weights(config.hidden_size, config)
