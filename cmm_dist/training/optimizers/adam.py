"""Adam-atan2, as HRM and TRM use it, and AdamW."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from cmm_dist import plugins
from cmm_dist.training.optimizer import Groups

# A kernel takes the parameters, their gradients, both running averages and the step counts, and
# then lr, beta1, beta2 and the weight decay.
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
    description = "Adam-atan2 with the fused kernel"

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
                state["step"] += 1  # adam-atan2 0.0.3's kernel expects the count already raised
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
    """Adam with atan2 in place of the division, so that it needs no epsilon. HRM and TRM use it."""
    fused = _fused_kernel(groups[0]["params"][0].device)
    kernel = _torch_kernel if isinstance(fused, str) else fused
    optimizer = AdamAtan2(groups, kernel, lr=lr, betas=betas, weight_decay=weight_decay)
    if isinstance(fused, str):
        optimizer.description = f"Adam-atan2 in torch operations ({fused})"
    return optimizer


@plugins.register("optimizer", "adamw")
def _adamw(
    groups: Groups, lr: float, betas: tuple[float, float], eps: float, weight_decay: float
) -> torch.optim.AdamW:
    """PyTorch's fused AdamW is used for all weights."""
    optimizer = torch.optim.AdamW(groups, lr, betas, eps, weight_decay, fused=True)
    vars(optimizer)["description"] = f"AdamW, eps {eps:g}"
    return optimizer
