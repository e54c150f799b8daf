"""HRM's mixer: attention between all tokens, with rotary positions unless others are chosen.

`Attention` and `RotaryEmbedding` offer the same code as ordinary modules, for users' own mixers.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cmm_dist.config.schema import ModelConfig
from cmm_dist.errors import UserError
from cmm_dist.model.layers import SwigluBlock, Weights, linear_weight, mix_channels, rms_norm
from cmm_dist.model.mixers.attention_kernel import attention
from cmm_dist.plugins import register


def _add_rotary_tables(module: nn.Module, head_width: int, tokens: int, theta: float) -> None:
    speeds = 1 / theta ** (torch.arange(0, head_width, 2) / head_width)
    angles = torch.arange(tokens)[:, None] * speeds
    module.register_buffer("cos", angles.cos(), persistent=False)
    module.register_buffer("sin", angles.sin(), persistent=False)


def _rotate(heads: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    """Rotary positions on [B, heads, S, width], pairing each half of a head with the other."""
    first, second = heads.chunk(2, dim=-1)
    turned = [first * cos - second * sin, second * cos + first * sin]
    return torch.cat([half.to(heads.dtype) for half in turned], dim=-1)


def _attend(h: Tensor, w: Weights, heads: int, qk_norm: bool, eps: float) -> Tensor:
    """Self-attention on [S, B, D]. QK-norm gives each query and key unit RMS, with no gain."""
    parts = F.linear(h, w["qkv"]).unflatten(-1, (3, heads, -1)).unbind(2)
    q, k, v = (part.permute(1, 2, 0, 3) for part in parts)
    if qk_norm:
        q, k = rms_norm(q, -1, eps), rms_norm(k, -1, eps)
    if "cos" in w:
        q, k = _rotate(q, w["cos"], w["sin"]), _rotate(k, w["cos"], w["sin"])
    # Token-major rows lie far apart; the kernel reads a compact head a fifth faster.
    q, k, v = (part.contiguous() for part in (q, k, v))
    mixed = attention(q, k, v).permute(2, 0, 1, 3).flatten(2)
    return F.linear(mixed, w["attention_out"])


@register("mixer", "attention")
class AttentionBlock(SwigluBlock):
    """Mixes the cells with multi-head self-attention."""

    ignores = ()

    def __init__(self, config: ModelConfig, tokens: int) -> None:
        super().__init__(config)
        width = config.hidden_size
        self.qkv, self.attention_out = linear_weight(3 * width, width), linear_weight(width, width)
        if config.positions in ("auto", "rope"):
            _add_rotary_tables(self, width // config.head_count, tokens, config.rope_theta)

    @staticmethod
    def run(h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        update = _attend(h, w, config.head_count, config.qk_norm, config.norm_eps)
        return mix_channels(rms_norm(h + update, -1, config.norm_eps), w, config)


class RotaryEmbedding(nn.Module):
    """Rotates queries or keys, [B, heads, tokens, head_width], by their positions."""

    cos: Tensor
    sin: Tensor

    def __init__(self, head_width: int, tokens: int, theta: float = 10_000.0) -> None:
        super().__init__()
        if head_width % 2:
            raise UserError(f"rotary positions need heads of even width, not {head_width}")
        _add_rotary_tables(self, head_width, tokens, theta)

    def forward(self, heads: Tensor) -> Tensor:
        return _rotate(heads, self.cos, self.sin)


class Attention(nn.Module):
    """Multi-head self-attention from [B, tokens, width] to the same shape, for your own mixer.

    It computes what `model.mixer=attention` does. `rope` adds rotary positions, and `qk_norm`
    normalises each head's queries and keys to unit RMS.
    """

    def __init__(
        self,
        width: int,
        tokens: int,
        heads: int = 1,
        rope: bool = True,
        qk_norm: bool = False,
        rope_theta: float = 10_000.0,
    ) -> None:
        super().__init__()
        if heads < 1 or width % heads:
            raise UserError(f"a width of {width} does not split into {heads} attention heads")
        self.heads, self.qk_norm, self.eps = heads, qk_norm, 1e-5
        self.qkv, self.attention_out = linear_weight(3 * width, width), linear_weight(width, width)
        self.rotary = RotaryEmbedding(width // heads, tokens, rope_theta) if rope else None

    def forward(self, h: Tensor) -> Tensor:
        w: dict[str, Tensor] = {"qkv": self.qkv, "attention_out": self.attention_out}
        if self.rotary:
            w |= {"cos": self.rotary.cos, "sin": self.rotary.sin}
        return _attend(h.transpose(0, 1), w, self.heads, self.qk_norm, self.eps).transpose(0, 1)
