"""The check at start-up that compiled code builds, runs, and agrees with uncompiled code.

Triton does not support GPUs older than sm_80, so on a V100 or T4 a compiler bug could otherwise
waste a whole run. The check uses the real shapes, so training reuses the code that it compiles.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map_only

from cmm_dist.model.compiling import Compiler, Function, compiled_by, current_compiler, fusing
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Recursion
from cmm_dist.tasks import Task

# The allowed error, as a share of a tensor's norm. Fused code rounds less often than uncompiled
# code, and normally differs from it by about a tenth of these values.
TOLERANCE = {torch.float16: 0.05, torch.bfloat16: 0.2, torch.float32: 0.01}


class _Failed(Exception):
    pass


def made_up_cells(task: Task, slots: int, device: torch.device) -> Tensor:
    """int64 [slots, cells]: any tokens but padding."""
    generator = torch.Generator().manual_seed(0)
    return torch.randint(1, task.vocab_size, (slots, task.seq_len), generator=generator).to(device)


def made_up_embeddings(network: Network, slots: int, device: torch.device) -> Tensor | None:
    width = network.ends.puzzle_width
    return torch.zeros(slots, width, device=device) if width else None


def _value_and_gradients(function: Function, arguments: Any) -> list[Tensor]:
    copies: dict[int, Tensor] = {}  # a tensor that is given twice stays one tensor

    def copy(tensor: Tensor) -> Tensor:
        return copies.setdefault(id(tensor), tensor.detach().requires_grad_(tensor.requires_grad))

    args, named = tree_map_only(Tensor, copy, arguments)
    value = function(*args, **named)
    if not value.requires_grad:
        return [value]
    generator = torch.Generator(value.device).manual_seed(0)
    direction = torch.empty_like(value).normal_(generator=generator)
    inputs = [tensor for tensor in copies.values() if tensor.requires_grad]
    return [value.detach(), *torch.autograd.grad(value, inputs, direction, materialize_grads=True)]


def _relative_errors(found: list[Tensor], expected: list[Tensor]) -> Tensor:
    sizes = torch.stack([tensor.float().norm() for tensor in expected])
    gaps = [(a.float() - b.float()).norm() for a, b in zip(found, expected, strict=True)]
    # A gradient that is zero in theory is all rounding; hold it against the largest one.
    return torch.stack(gaps) / sizes.clamp(min=0.01 * sizes.max() + 1e-12)


def _try(function: Function, compiler: Compiler, arguments: Any) -> tuple[Tensor, dict[str, float]]:
    with fusing(False):  # plain throughout, so an error here is not the compiler's
        expected = _value_and_gradients(function, arguments)
    try:
        found = _value_and_gradients(compiler(function), arguments)
        errors = {
            what: _relative_errors(found[part], expected[part]).max().item()
            for what, part in (("output", slice(1)), ("gradient", slice(1, None)))
            if expected[part]
        }
    except Exception as error:
        cause = str(error).partition("Set TORCHDYNAMO_VERBOSE")[0]
        raise _Failed(f"{type(error).__name__}: {' '.join(cause.split())[:600]}") from error
    return expected[0].requires_grad_(len(expected) > 1), errors


def compiled_errors(run: Callable[[], object]) -> list[tuple[str, float]]:
    """Try each form of compiled call that `run` makes against plain code, and give the relative
    error of each "output" and "gradient".

    A form is tried once, and later calls get that first result: what `run` computes is no use.
    """
    compiler, results, errors = current_compiler(), dict[Any, Tensor](), list[tuple[str, float]]()

    def trying(function: Function) -> Function:
        def call(*args: Any, **named: Any) -> Tensor:
            leaves, structure = tree_flatten((args, named))
            tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
            layouts = [(t.shape, t.stride(), t.dtype, t.requires_grad) for t in tensors]
            form = (function, str(structure), torch.is_grad_enabled(), len(set(tensors)), *layouts)
            if form not in results:
                results[form], found = _try(function, compiler, (args, named))
                errors.extend(found.items())
            # Still joined to its inputs, for a term that differentiates through the call.
            return results[form] + sum(0 * t.mean() for t in tensors if t.requires_grad)

        return call

    with compiled_by(trying):
        run()
    return errors


def why_compiled_code_fails(run: Callable[[], object], dtype: torch.dtype) -> str | None:
    try:
        errors = compiled_errors(run)
    except _Failed as failure:
        return str(failure)
    for what, gap in errors:
        if not gap <= TOLERANCE[dtype]:
            return f"the compiled {what} differs from the uncompiled one by {gap:.0%}"
    return None


@torch.no_grad()
def dry_run_evaluation(recursion: Recursion, slots: int) -> None:
    """Run one segment without noise on made-up puzzles, as an evaluation would."""
    network, device = recursion.network, next(iter(recursion.parameters.values())).device
    cells = made_up_cells(network.task, slots, device)
    x = recursion.embed(cells, made_up_embeddings(network, slots, device))
    recursion.seeing(cells).segment(recursion.initial(x), x)
