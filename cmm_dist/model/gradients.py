"""Ways of differentiating the many block calls: checkpointing, shared weights, and a Jacobian."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import (
    CheckpointPolicy,
    checkpoint,
    create_selective_checkpoint_contexts,
)

from cmm_dist.model.layers import Weights

_STEP = 2.0**-6  # states have unit RMS; truncation error is about 1e-4, float32 rounding less


def worth_keeping(operation: Any, args: tuple[Any, ...]) -> bool:
    """Whether a result is costly to recompute and small: attention, or a narrowing product."""
    if operation is torch.ops.aten.mm.default:
        (rows, inner), (_, columns) = args[0].shape, args[1].shape
        return bool(inner >= min(rows, columns))
    return "scaled_dot_product" in operation.__name__


def _policy(_: Any, operation: Any, *args: Any, **__: Any) -> CheckpointPolicy:
    keep = worth_keeping(operation, args)
    return CheckpointPolicy.MUST_SAVE if keep else CheckpointPolicy.PREFER_RECOMPUTE


_SELECTIVE = partial(create_selective_checkpoint_contexts, _policy)


def recomputed(function: Callable[..., Tensor], *args: Any) -> Tensor:
    """`function(*args)`, which the backward pass repeats rather than keep its activations.

    Compiled code keeps what is `worth_keeping`, and fuses the rest into the backward pass's own
    kernels. Uncompiled, that choice would cost a call of Python for every operation.
    """
    # The reentrant kind gives wrong per-term gradients, with no error.
    if torch.compiler.is_compiling():
        return checkpoint(function, *args, use_reentrant=False, context_fn=_SELECTIVE)
    return checkpoint(function, *args, use_reentrant=False, preserve_rng_state=False)


class _Fork(torch.autograd.Function):
    """Autograd would add each call's gradients of the shared weights one launch at a time."""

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


def mean_diagonal(f: Callable[[Tensor], Tensor], at: Tensor, probe: Tensor) -> Tensor:
    """Hutchinson's estimate v'Jv / K of the mean diagonal of f's Jacobian, for each puzzle.

    `at` is float32 [B, S, D], the probe v holds +-1, and the result is [B].

    Jv is a central difference, so the result can be differentiated with no double backward,
    which neither compiled graphs nor fused attention kernels have.
    """
    slope = (f(at + _STEP * probe) - f(at - _STEP * probe)) / (2 * _STEP)
    return (slope * probe).mean((1, 2))


def rademacher(normal: Tensor) -> Tensor:
    return (normal >= 0).to(normal.dtype) * 2 - 1
