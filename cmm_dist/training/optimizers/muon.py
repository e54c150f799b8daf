"""Muon (Jordan et al., 2024) for the blocks' matrices, and AdamW for all other weights.

`torch.optim.Muon` takes matrices alone and works in bf16, which a V100 or T4 lacks.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cmm_dist import plugins
from cmm_dist.training.optimizer_probe import Groups

_QUINTIC = (3.4445, -4.7750, 2.0315)  # five steps of it bring singular values to about 1
_ADAM_RMS = 0.2  # of AdamW's usual update. With it, one learning rate serves both rules
_NARROWEST = 8  # a thinner matrix is a head, whose rows should not be made orthogonal


def orthogonalised(matrix: Tensor) -> Tensor:
    """Roughly U V^T, where `matrix` is U S V^T, by Newton-Schulz steps."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    x, (a, b, c) = matrix / matrix.norm().clamp(min=1e-12), _QUINTIC
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


def _update(matrix: Tensor) -> Tensor:
    return orthogonalised(matrix) * (_ADAM_RMS * max(matrix.shape) ** 0.5)


def _is_matrix(p: Tensor, group: dict[str, Any]) -> bool:
    return not group["embedding"] and p.ndim == 2 and min(p.shape) >= _NARROWEST


@plugins.register("optimizer", "muon")
class Muon(torch.optim.AdamW):
    description = "Muon for the blocks' matrices, and AdamW for the rest"

    def __init__(
        self, groups: Groups, lr: float, betas: tuple[float, float], eps: float, weight_decay: float
    ) -> None:
        # Apart, since ZeRO makes one flat tensor of each group.
        apart = [
            group | {"params": members, "matrices": matrices}
            for group in groups
            for matrices in (True, False)
            if (members := [p for p in group["params"] if _is_matrix(p, group) == matrices])
        ]
        super().__init__(apart, lr, betas, eps, weight_decay, fused=True)

    def on_whole(self, function: Callable[[Tensor], Tensor], p: Tensor, like_p: Tensor) -> Tensor:
        """Under ZeRO, where `p` holds pieces of several matrices, the engine replaces this."""
        return function(like_p)

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        taken = {}
        for group in self.param_groups:
            for p in group["params"] if group["matrices"] else ():
                if p.grad is not None:
                    self._move(p, p.grad, group)
                    taken[p], p.grad = p.grad, None  # so that AdamW passes it over
        super().step()
        for p, gradient in taken.items():
            p.grad = gradient

    def _move(self, p: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        momentum, rate = group["betas"][0], group["lr"]
        if not self.state[p]:
            self.state[p]["exp_avg"] = torch.zeros_like(p)
        mean = self.state[p]["exp_avg"].lerp_(gradient, 1 - momentum)
        direction = self.on_whole(_update, p, gradient.lerp(mean, momentum))  # Nesterov's
        p.mul_(1 - rate * group["weight_decay"]).sub_(direction, alpha=rate)
