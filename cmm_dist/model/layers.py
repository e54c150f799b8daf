"""The paper's blocks: mix the tokens, add, normalise; SwiGLU over channels, add, normalise.

A block is a module that owns weights and a pure function `run` that takes them as an argument.
The recursion casts the weights once a segment, and one compiled `run` serves all 42 calls.

`run` works token-major, [S, B, D]. Mixing tokens is then one matrix product from the left and
mixing channels one from the right, and nothing is transposed.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cmm_dist.model.activations import ACTIVATIONS
from cmm_dist.settings.schema import ModelConfig
from cmm_dist.settings.shapes import swiglu_width

Weights = Mapping[str, Tensor]

_STD_WITHIN_TWO_SIGMA = 0.87962566


def truncated_normal(*shape: int, std: float) -> Tensor:
    """Cut at two sigma and widened so that the result has deviation `std`, as in HRM and TRM."""
    sigma = std / _STD_WITHIN_TWO_SIGMA
    return nn.init.trunc_normal_(torch.empty(shape), std=sigma, a=-2 * sigma, b=2 * sigma)


def linear_weight(outputs: int, inputs: int) -> nn.Parameter:
    return nn.Parameter(truncated_normal(outputs, inputs, std=1 / math.sqrt(inputs)))


def rms_norm(h: Tensor, dim: int, eps: float) -> Tensor:
    wide = h.to(torch.promote_types(h.dtype, torch.float32))
    return (wide * torch.rsqrt((wide * wide).mean(dim, keepdim=True) + eps)).to(h.dtype)


def _mix_channels(h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
    # Two products, not one split in two: the backward pass then joins weights, not activations.
    gate, up = (F.linear(h, half) for half in w["channel_in"].chunk(2))
    update = F.linear(ACTIVATIONS[config.activation](gate) * up, w["channel_out"])
    return rms_norm(h + update, -1, config.norm_eps)


def _rotate(heads: Tensor, w: Weights) -> Tensor:
    """Rotary positions on [S, B, heads, width], pairing each half of a head with the other."""
    first, second = heads.chunk(2, dim=-1)
    cos, sin = w["cos"], w["sin"]
    turned = [first * cos - second * sin, second * cos + first * sin]
    return torch.cat([half.to(heads.dtype) for half in turned], dim=-1)


class Block(nn.Module):
    """Every block ends in `channel_out`, the projection at which AlgGradNorm measures."""

    @staticmethod
    def run(h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        """[S, B, D] to [S, B, D]; `w` holds the block's parameters and buffers by name."""
        raise NotImplementedError


class _SwigluBlock(Block):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        width = swiglu_width(config.hidden_size, config.expansion)
        self.channel_in = linear_weight(2 * width, config.hidden_size)
        self.channel_out = linear_weight(config.hidden_size, width)


class MlpBlock(_SwigluBlock):
    def __init__(self, config: ModelConfig, tokens: int) -> None:
        super().__init__(config)
        width = swiglu_width(tokens, config.expansion)
        self.token_in = linear_weight(2 * width, tokens)
        self.token_out = linear_weight(tokens, width)

    @staticmethod
    def run(h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        columns = h.flatten(1)
        gate, up = (half @ columns for half in w["token_in"].chunk(2))
        update = w["token_out"] @ (ACTIVATIONS[config.activation](gate) * up)
        # TRM normalises over the token axis here, and its checkpoints depend on that.
        return _mix_channels(rms_norm(columns + update, 0, config.norm_eps).view_as(h), w, config)


class AttentionBlock(_SwigluBlock):
    def __init__(self, config: ModelConfig, tokens: int) -> None:
        super().__init__(config)
        self.qkv = linear_weight(3 * config.hidden_size, config.hidden_size)
        self.attention_out = linear_weight(config.hidden_size, config.hidden_size)
        if config.rotary:
            width = config.hidden_size // config.head_count
            speeds = 1 / config.rope_theta ** (torch.arange(0, width, 2) / width)
            angles = torch.arange(tokens).view(-1, 1, 1, 1) * speeds
            self.register_buffer("cos", angles.cos(), persistent=False)
            self.register_buffer("sin", angles.sin(), persistent=False)

    @staticmethod
    def run(h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        q, k, v = F.linear(h, w["qkv"]).unflatten(-1, (3, config.head_count, -1)).unbind(2)
        if config.rotary:
            q, k = _rotate(q, w), _rotate(k, w)
        # Token-major rows lie far apart; the kernel reads a compact head a fifth faster.
        q, k, v = (part.permute(1, 2, 0, 3).contiguous() for part in (q, k, v))
        heard = F.scaled_dot_product_attention(q, k, v).permute(2, 0, 1, 3).flatten(2)
        update = F.linear(heard, w["attention_out"])
        return _mix_channels(rms_norm(h + update, -1, config.norm_eps), w, config)
