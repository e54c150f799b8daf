"""Weights that many calls share. Autograd would add each call's gradients a launch at a time."""

from typing import Any

import torch
from torch import Tensor

from cmm_dist.model.layers import Weights


class _Fork(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *weights: Tensor) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        return tuple(weight.detach() for weight in weights * 2)

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Tensor | None, ...]:
        half = len(gradients) // 2
        pairs = list(zip(gradients[:half], gradients[half:], strict=True))
        if any(gradient is None for gradient in gradients):
            return tuple(b if a is None else a if b is None else a + b for a, b in pairs)
        return tuple(torch._foreach_add(gradients[:half], gradients[half:]))


def borrow(weights: dict[str, dict[str, Tensor]], owners: list[str]) -> dict[str, Weights]:
    """The weights of `owners`, for one call. `weights` is left with stand-ins for later calls.

    The gradients of this call and of the later ones are then added in one launch, in the usual
    order.
    """
    lent = {owner: dict(weights[owner]) for owner in owners}
    places = [(owner, name) for owner in lent for name, w in lent[owner].items() if w.requires_grad]
    forked = _Fork.apply(*(lent[owner][name] for owner, name in places))
    for (owner, name), now, later in zip(places, forked, forked[len(places) :], strict=False):
        lent[owner][name], weights[owner][name] = now, later
    return dict(lent)
