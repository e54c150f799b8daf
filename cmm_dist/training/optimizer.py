"""Builds the optimizer that `optim.name` names."""

import inspect
from functools import partial

import torch
from torch import nn

from cmm_dist import plugins
from cmm_dist.config.schema import OptimConfig
from cmm_dist.errors import CmmError, UserError
from cmm_dist.model.ends import EMBEDDING
from cmm_dist.training.optimizer_probe import Groups, require_fit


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
            "that it is given; the trainer freezes the embedding by it"
        )
    return optimizer


def build_optimizer(
    network: nn.Module, config: OptimConfig, device: torch.device, zero_stage: int = 0
) -> tuple[torch.optim.Optimizer, str]:
    """The optimizer and a line for the log. The embedding has its own group, to be frozen."""
    named = list(network.named_parameters())
    groups = [
        {"params": members, "embedding": embedding}
        for embedding in (False, True)
        if (members := [p for name, p in named if (name in EMBEDDING) == embedding])
    ]
    optimizer = _make(config, groups)
    if config.name not in plugins.BUILT_IN["optimizer"]:  # the tests have tried ours
        stage = 0 if hasattr(optimizer, "on_whole") else zero_stage
        require_fit(partial(_make, config), config.name, device, stage)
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
