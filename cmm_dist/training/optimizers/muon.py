"""Muon (Jordan et al., 2024) for the blocks' matrices, and AdamW for all other weights.

`torch.optim.Muon` takes matrices alone and works in bf16, which a V100 or T4 lacks.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cmm_dist import plugins
from cmm_dist.training.optimizer import Groups

_QUINTIC = (3.4445, -4.7750, 2.0315)  # five steps of it bring singular values to about 1
_ADAM_RMS = 0.2  # of AdamW's usual update
# What multiplies the orthogonal update of a [rows, columns] matrix, named as in torch.optim.Muon.
_SCALES: dict[str, Callable[[int, int], float]] = {
    # With this one, a single learning rate serves both Muon and AdamW.
    "match_rms_adamw": lambda rows, columns: _ADAM_RMS * max(rows, columns) ** 0.5,
    "original": lambda rows, columns: max(1, rows / columns) ** 0.5,
}


def orthogonalised(matrix: Tensor, steps: int) -> Tensor:
    """Roughly U V^T, where `matrix` is U S V^T, by Newton-Schulz steps."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T, steps).T
    x, (a, b, c) = matrix / matrix.norm().clamp(min=1e-12), _QUINTIC
    for _ in range(steps):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


@plugins.register("optimizer", "muon")
class Muon(torch.optim.AdamW):
    """Muon updates the blocks' matrices, and AdamW the vectors, thin matrices and embeddings.

    Args:
        momentum: The decay rate of Muon's momentum. Null means the first of `optim.betas`.
        ns_steps: How many Newton-Schulz steps make each update orthogonal.
        adjust_lr_fn: How the update is scaled to a matrix's shape, as in `torch.optim.Muon`. With
            `match_rms_adamw` one learning rate suits both optimizers, and `original` is the rule of
            Muon's authors.
        adamw_lr: The learning rate of the weights that AdamW updates. Null means `optim.lr`.
        adamw_weight_decay: The weight decay of the weights that AdamW updates. Null means
            `optim.weight_decay`.
        min_side: A matrix with a side shorter than this is left to AdamW, because it is an output
            head, whose rows should not be made orthogonal.
    """

    description = "Muon for the blocks' matrices, and AdamW for the rest"

    def __init__(
        self,
        groups: Groups,
        lr: float,
        betas: tuple[float, float],
        eps: float,
        weight_decay: float,
        momentum: float | None = None,
        ns_steps: int = 5,
        adjust_lr_fn: str = "match_rms_adamw",
        adamw_lr: float | None = None,
        adamw_weight_decay: float | None = None,
        min_side: int = 8,
    ) -> None:
        self._momentum = betas[0] if momentum is None else momentum
        if not 0 <= self._momentum < 1 or ns_steps < 1 or adjust_lr_fn not in _SCALES:
            raise ValueError(
                "momentum must be at least 0 and below 1, ns_steps at least 1, and adjust_lr_fn "
                + " or ".join(_SCALES)
            )
        self._ns_steps, self._scale = ns_steps, _SCALES[adjust_lr_fn]
        given = {"lr": adamw_lr, "weight_decay": adamw_weight_decay}
        of_adamw = {key: value for key, value in given.items() if value is not None}
        if any(value < 0 for value in of_adamw.values()):
            raise ValueError("adamw_lr and adamw_weight_decay cannot be negative")

        def is_matrix(p: Tensor, group: dict[str, Any]) -> bool:
            return not group["embedding"] and p.ndim == 2 and min(p.shape) >= min_side

        # The two kinds get groups of their own, since ZeRO makes one flat tensor of each group.
        apart = [
            group | {"params": members, "matrices": matrices} | ({} if matrices else of_adamw)
            for group in groups
            for matrices in (True, False)
            if (members := [p for p in group["params"] if is_matrix(p, group) == matrices])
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

    def _update(self, matrix: Tensor) -> Tensor:
        return orthogonalised(matrix, self._ns_steps) * self._scale(*matrix.shape)

    def _move(self, p: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        momentum, rate = self._momentum, group["lr"]
        if not self.state[p]:
            self.state[p]["exp_avg"] = torch.zeros_like(p)
        mean = self.state[p]["exp_avg"].lerp_(gradient, 1 - momentum)
        direction = self.on_whole(self._update, p, gradient.lerp(mean, momentum))  # Nesterov's
        p.mul_(1 - rate * group["weight_decay"]).sub_(direction, alpha=rate)
