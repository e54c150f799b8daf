"""Tries a user's optimizer on a small matrix, to refuse it before the run and not during it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from cmm_dist.errors import UserError

Groups = list[dict[str, Any]]
Maker = Callable[[Groups], torch.optim.Optimizer]

_STEPS, _SHAPE = 8, (4, 6)


def _stepped(make: Maker, start: Tensor, gradients: Tensor) -> tuple[Tensor, dict[str, Any]]:
    """How far the steps move a parameter, and the state that they leave."""
    parameter = nn.Parameter(start.clone())
    optimizer = make([{"params": [parameter], "embedding": False}])
    optimizer.param_groups[0]["lr"] = 0.01  # a smaller update would drown in rounding
    for gradient in gradients:
        parameter.grad = gradient.clone()
        optimizer.step()
    return parameter.detach() - start, optimizer.state[parameter]


def _why_not_sharded(make: Maker, start: Tensor, gradients: Tensor, whole: Tensor) -> str | None:
    """ZeRO gives each rank's optimizer one flat piece of the parameters."""
    halves = zip(start.flatten().chunk(2), gradients.flatten(1).chunk(2, 1), strict=True)
    try:
        moves, states = zip(*(_stepped(make, *half) for half in halves), strict=True)
    except Exception as error:
        return f"it fails on a flat piece of a matrix ({error})"
    if not (torch.cat(moves) - whole.flatten()).norm() <= 1e-4 * whole.norm():
        return "its update is not elementwise: a matrix moves otherwise than its flattened halves"
    for key, value in states[0].items():
        if isinstance(value, Tensor) and value.dim() and value.shape != moves[0].shape:
            return f"its state `{key}` does not have one number for each weight"
    return None


def require_fit(make: Maker, name: str, device: torch.device, zero_stage: int) -> None:
    draws = torch.randn(1 + _STEPS, *_SHAPE, generator=torch.Generator().manual_seed(0)).to(device)
    start, gradients = draws[0], draws[1:]
    try:
        whole, state = _stepped(make, start, gradients)
    except Exception as error:
        raise UserError(
            f"the optimizer {name} cannot take a plain step(): {type(error).__name__}: {error}"
        ) from None
    for key, value in state.items():
        if not isinstance(value, Tensor | int | float | None):
            raise UserError(
                f"the optimizer {name} keeps a {type(value).__name__} as its state `{key}`, and a "
                "checkpoint holds only tensors and numbers"
            )
    if zero_stage and (reason := _why_not_sharded(make, start, gradients, whole)):
        raise UserError(
            f"ZeRO {zero_stage} cannot shard the optimizer {name}, because {reason}. "
            "Use engine.zero_stage=0"
        )
