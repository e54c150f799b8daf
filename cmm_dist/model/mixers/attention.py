"""HRM's mixer: attention between all tokens, with rotary positions unless others are chosen."""

import torch
from torch import Tensor
from torch.nn import functional as F

from cmm_dist.config.schema import ModelConfig
from cmm_dist.model.layers import SwigluBlock, Weights, linear_weight, mix_channels, rms_norm
from cmm_dist.plugins import register


def _rotate(heads: Tensor, w: Weights) -> Tensor:
    """Rotary positions on [B, heads, S, width], pairing each half of a head with the other."""
    first, second = heads.chunk(2, dim=-1)
    cos, sin = w["cos"], w["sin"]
    turned = [first * cos - second * sin, second * cos + first * sin]
    return torch.cat([half.to(heads.dtype) for half in turned], dim=-1)


@register("mixer", "attention")
class AttentionBlock(SwigluBlock):
    ignores = ()

    def __init__(self, config: ModelConfig, tokens: int) -> None:
        super().__init__(config)
        self.qkv = linear_weight(3 * config.hidden_size, config.hidden_size)
        self.attention_out = linear_weight(config.hidden_size, config.hidden_size)
        if config.positions in ("auto", "rope"):
            width = config.hidden_size // config.head_count
            speeds = 1 / config.rope_theta ** (torch.arange(0, width, 2) / width)
            angles = torch.arange(tokens)[:, None] * speeds
            self.register_buffer("cos", angles.cos(), persistent=False)
            self.register_buffer("sin", angles.sin(), persistent=False)

    @staticmethod
    def run(h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        parts = F.linear(h, w["qkv"]).unflatten(-1, (3, config.head_count, -1)).unbind(2)
        q, k, v = (part.permute(1, 2, 0, 3) for part in parts)
        if "cos" in w:
            q, k = _rotate(q, w), _rotate(k, w)
        # Token-major rows lie far apart; the kernel reads a compact head a fifth faster.
        q, k, v = (part.contiguous() for part in (q, k, v))
        heard = F.scaled_dot_product_attention(q, k, v).permute(2, 0, 1, 3).flatten(2)
        update = F.linear(heard, w["attention_out"])
        return mix_channels(rms_norm(h + update, -1, config.norm_eps), w, config)
