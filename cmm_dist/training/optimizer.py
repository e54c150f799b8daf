"""The optimizer, the fp16 loss scale, and the moving average of the weights (EMA)."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from cmm_dist import plugins
from cmm_dist.config.schema import EmaConfig, OptimConfig
from cmm_dist.errors import CmmError, UserError
from cmm_dist.model.ends import EMBEDDING
from cmm_dist.model.network import Network

Groups = list[dict[str, Any]]
Maker = Callable[[Groups], torch.optim.Optimizer]

_STEPS, _SHAPE = 8, (4, 6)  # of the trial that a user's optimizer gets
_CEILING = 2.0**100  # of the loss scale, since the scaled loss must stay a float32


def build_optimizer(
    network: nn.Module, config: OptimConfig, device: torch.device, zero_stage: int = 0
) -> tuple[torch.optim.Optimizer, str]:
    """The optimizer that `optim.name` names, and a line that describes it for the log.

    The embedding gets a parameter group of its own, so that it can be frozen.
    """
    named = list(network.named_parameters())
    groups = [
        {"params": members, "embedding": embedding}
        for embedding in (False, True)
        if (members := [p for name, p in named if (name in EMBEDDING) == embedding])
    ]
    optimizer = _make(config, groups)
    if config.name not in plugins.BUILT_IN["optimizer"]:  # the built-in ones are covered by tests
        stage = 0 if hasattr(optimizer, "on_whole") else zero_stage
        _require_fit(partial(_make, config), config.name, device, stage)
    rates = [group.get("lr", config.lr) for group in optimizer.param_groups]
    given = (
        config.lr
        if "lr" in inspect.signature(plugins.find("optimizer", config.name)).parameters
        else rates[0]
    )
    for group, rate in zip(optimizer.param_groups, rates, strict=True):
        group["share"] = rate / given if given else 1.0  # of the schedule's rate
    plain = ", ".join([config.name, *(f"{key} {value}" for key, value in config.options)])
    return optimizer, getattr(optimizer, "description", plain)


def _make(config: OptimConfig, groups: Groups) -> torch.optim.Optimizer:
    shared = config.model_dump(include={"lr", "betas", "eps", "weight_decay"})
    part, kinds = plugins.find("optimizer", config.name), {g["embedding"] for g in groups}
    try:
        optimizer = plugins.build(part, groups, options=config.options.model_dump(), **shared)
    except CmmError:
        raise
    except Exception as error:
        raise UserError(
            f"cannot build the optimizer {config.name} from parameter groups, optim.options and "
            f"those of {', '.join(shared)} that it names: {type(error).__name__}: {error}"
        ) from None
    if not isinstance(optimizer, torch.optim.Optimizer):
        found = type(optimizer).__name__
        raise UserError(f"the optimizer {config.name} must be a torch.optim.Optimizer, not {found}")
    if {group.get("embedding") for group in optimizer.param_groups} != kinds:
        raise UserError(
            f"the optimizer {config.name} must keep the key `embedding` of the parameter groups "
            "that it is given, because the trainer uses that key to freeze the embedding"
        )
    return optimizer


def _require_fit(make: Maker, name: str, device: torch.device, zero_stage: int) -> None:
    """Tries a user's optimizer on a small matrix, to refuse it before the run and not during it."""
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
        return "its update is not elementwise, so it changes when a matrix is cut into flat pieces"
    for key, value in states[0].items():
        if isinstance(value, Tensor) and value.dim() and value.shape != moves[0].shape:
            return f"its state `{key}` does not have one number for each weight"
    return None


@dataclass
class LossScale:
    """Dynamic loss scaling, for fp16."""

    value: float
    growth_interval: int
    dynamic: bool
    clean_steps: int = 0

    def update(self, overflowed: bool) -> None:
        """Halve on an overflow; double after `growth_interval` steps without one."""
        if not self.dynamic:
            return
        self.clean_steps = 0 if overflowed else self.clean_steps + 1
        if overflowed:
            self.value /= 2
        elif self.clean_steps >= self.growth_interval:
            self.value, self.clean_steps = min(2 * self.value, _CEILING), 0

    @property
    def collapsed(self) -> bool:
        return self.value < 1


class Ema:
    """The exponential moving average of the weights, which a run evaluates and exports."""

    def __init__(self, network: Network, config: EmaConfig) -> None:
        self.network = copy.deepcopy(network).requires_grad_(False)
        self._config = config

    @torch.no_grad()
    def update(self, weights: Mapping[str, Tensor], step: int) -> None:
        decay = self._config.decay
        if self._config.warmup:
            # At 0.999 from the start, a run of 1,000 steps would export a third random weights.
            decay = min(decay, step / (step + 9))
        averages: dict[str, Tensor] = dict(self.network.named_parameters())
        torch._foreach_lerp_([*averages.values()], [weights[name] for name in averages], 1 - decay)
