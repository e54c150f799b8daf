"""Activation checkpointing of one block."""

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


def worth_keeping(operation: Any, args: tuple[Any, ...]) -> bool:
    """Attention, and a product that does not widen its input: dear to repeat, and small to keep."""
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
