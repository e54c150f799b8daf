"""Scaled dot-product attention, with two faster routes for bf16 on a CPU.

There, torch's fused kernel makes many small matrix products, and each has a high fixed cost in
bf16. Short sequences are therefore faster in float32, and long ones as one product for each head.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

_LONG = 256  # tokens


def attention(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """The arguments and the result are contiguous, [B, heads, S, width]."""
    if q.is_cpu and q.dtype == torch.bfloat16:
        if q.shape[2] < _LONG:
            with torch.autocast("cpu", enabled=False):
                return F.scaled_dot_product_attention(q.float(), k.float(), v.float()).to(q.dtype)
        if torch.compiler.is_compiling():  # uncompiled code must go on working under torch.func
            return by_head(q * q.shape[-1] ** -0.5, k, v)
    return F.scaled_dot_product_attention(q, k, v)


def _heads(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    return zip(*(tensor.flatten(0, 1) for tensor in tensors), strict=True)


# As operators of their own, these two loops are not unrolled by the compiler. The first one's name
# tells activation checkpointing to keep its result.
@torch.library.custom_op("cmm_dist::scaled_dot_product_by_head", mutates_args=())
def by_head(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """softmax(q k') v, holding only one head's scores at a time. `q` is already scaled."""
    mixed = [(query @ key.T).softmax(-1) @ value for query, key, value in _heads(q, k, v)]
    return torch.stack(mixed).view(q.shape)


@torch.library.custom_op("cmm_dist::gradients_by_head", mutates_args=())
def _gradients(q: Tensor, k: Tensor, v: Tensor, of_mixed: Tensor) -> list[Tensor]:
    found = []
    for query, key, value, gradient in _heads(q, k, v, of_mixed):
        shares = (query @ key.T).softmax(-1)
        of_scores = torch._softmax_backward_data(gradient @ value.T, shares, -1, shares.dtype)
        # These transposes keep the large matrices in the layout that multiplies fastest.
        found.append((of_scores @ key, (query.T @ of_scores).T, (gradient.T @ shares).T))
    return [torch.stack(parts).view(q.shape) for parts in zip(*found, strict=True)]


def _save(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, ...]:
    return tuple(_gradients(*ctx.saved_tensors, gradient.contiguous()))


by_head.register_autograd(_backward, setup_context=_save)
by_head.register_fake(lambda q, k, v: q.new_empty(q.shape))
_gradients.register_fake(lambda q, *_: [q.new_empty(q.shape) for _ in range(3)])
