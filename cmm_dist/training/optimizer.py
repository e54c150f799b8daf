"""Adam-atan2, AdamW and users' optimizers. All work in fp32, whatever the precision."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from cmm_dist import plugins
from cmm_dist.errors import CmmError, UserError
from cmm_dist.model.ends import EMBEDDING
from cmm_dist.settings.schema import OptimConfig
from cmm_dist.training.optimizer_probe import Groups, require_fit

# Parameters, gradients, both moments and step counts; then lr, beta1, beta2 and weight decay.
Kernel = Callable[..., None]


def _torch_kernel(
    parameters: list[Tensor],
    gradients: list[Tensor],
    means: list[Tensor],
    squares: list[Tensor],
    steps: list[Tensor],
    lr: float,
    beta1: float,
    beta2: float,
    weight_decay: float,
) -> None:
    """p = p (1 - lr wd) - lr / (1 - beta1^t) atan2(m, sqrt(v / (1 - beta2^t)))."""
    counts = [float(step) for step in steps]
    torch._foreach_lerp_(means, gradients, 1 - beta1)
    torch._foreach_mul_(squares, beta2)
    torch._foreach_addcmul_(squares, gradients, gradients, 1 - beta2)
    angles = torch._foreach_div(squares, [1 - beta2**t for t in counts])
    torch._foreach_sqrt_(angles)
    for mean, angle in zip(means, angles, strict=True):  # torch has no atan2 over a list
        torch.atan2(mean, angle, out=angle)
    torch._foreach_mul_(angles, [lr / (1 - beta1**t) for t in counts])
    torch._foreach_mul_(parameters, 1 - lr * weight_decay)
    torch._foreach_sub_(parameters, angles)


def _fused_kernel(device: torch.device) -> Kernel | str:
    """The adam-atan2 package's CUDA kernel, or the reason that it cannot be used."""
    if device.type != "cuda":
        return "the fused kernel needs CUDA"
    if torch.cuda.get_device_capability(device) < (8, 0):
        return "the fused kernel is built for sm_80 and newer"
    try:
        from adam_atan2.adam_atan2 import adam_atan2_backend
    except ImportError as error:
        return f"the fused kernel does not load: {error}"
    return adam_atan2_backend.adam_atan2_cuda_impl_  # type: ignore[no-any-return,unused-ignore]


class AdamAtan2(torch.optim.Optimizer):
    def __init__(self, groups: Iterable[Any], kernel: Kernel = _torch_kernel, **defaults: Any):
        """`defaults` are lr, betas and weight_decay."""
        super().__init__(groups, defaults)
        self._kernel = kernel

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            parameters = [p for p in group["params"] if p.grad is not None]
            if not parameters:
                continue
            states = [self._state_of(p) for p in parameters]
            for state in states:
                state["step"] += 1
            self._kernel(
                parameters,
                [p.grad for p in parameters],
                *([state[key] for state in states] for key in ("exp_avg", "exp_avg_sq", "step")),
                group["lr"],
                *group["betas"],
                group["weight_decay"],
            )

    def _state_of(self, p: Tensor) -> dict[str, Tensor]:
        if not self.state[p]:
            # The fused kernel reads the count on the GPU; torch operations read it on the host.
            counter = torch.zeros((), device="cpu" if self._kernel is _torch_kernel else p.device)
            self.state[p].update(
                step=counter, exp_avg=torch.zeros_like(p), exp_avg_sq=torch.zeros_like(p)
            )
        return self.state[p]


@plugins.register("optimizer", "adam_atan2")
def _adam_atan2(
    groups: Groups, lr: float, betas: tuple[float, float], weight_decay: float
) -> AdamAtan2:
    fused = _fused_kernel(groups[0]["params"][0].device)
    kernel = _torch_kernel if isinstance(fused, str) else fused
    return AdamAtan2(groups, kernel, lr=lr, betas=betas, weight_decay=weight_decay)


@plugins.register("optimizer", "adamw")
def _adamw(
    groups: Groups, lr: float, betas: tuple[float, float], eps: float, weight_decay: float
) -> torch.optim.AdamW:
    return torch.optim.AdamW(groups, lr, betas, eps, weight_decay, fused=True)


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


def _describe(config: OptimConfig, device: torch.device) -> str:
    if config.name == "adamw":
        return f"AdamW, eps {config.eps:g}"
    if config.name == "muon":
        return "Muon for the blocks' matrices, and AdamW for the rest"
    if config.name != "adam_atan2":
        return ", ".join([config.name, *(f"{key} {value}" for key, value in config.options)])
    if isinstance(reason := _fused_kernel(device), str):
        return f"Adam-atan2 in torch operations ({reason})"
    return "Adam-atan2 with the fused kernel"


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
    if config.name == "muon" and zero_stage:
        raise UserError("Muon needs whole matrices, which ZeRO cuts up; use engine.zero_stage=0")
    if config.name not in plugins.BUILT_IN["optimizer"]:
        require_fit(partial(_make, config), config.name, device, zero_stage)
    return optimizer, _describe(config, device)
