"""Cross-entropy under softmax and the StableMax family."""

import torch
from torch import Tensor

_ORDERS = {"stablemax": 1, "stablemax3": 3, "stablemax5": 5}


def _log_taylor(magnitude: Tensor, order: int) -> Tensor:
    """log(1 + a + ... + a^n / n!) for a >= 0, in Horner's form."""
    # Past this the fifth power would overflow float32, and log is linear in log a anyway.
    bounded = magnitude.clamp(max=1e6)
    series = bounded / order
    for degree in range(order - 1, 0, -1):
        series = (1 + series) * bounded / degree
    return series.log1p() + order * (magnitude.clamp(min=1e6) / 1e6).log()


def log_scores(logits: Tensor, kind: str) -> Tensor:
    """log s(x), where s(x) = T(x) for x >= 0, 1 / T(-x) below, and T is a Taylor series of exp."""
    if kind == "softmax":
        return logits
    # Not abs() or sign(): their derivative at 0 is 0, and that of log s is 1.
    sign = torch.where(logits >= 0, 1.0, -1.0)
    return sign * _log_taylor(sign * logits, _ORDERS[kind])


def cross_entropy(logits: Tensor, labels: Tensor, kind: str, smoothing: float = 0) -> Tensor:
    """-log(s(x_label) / sum_j s(x_j)) for each cell: [..., vocabulary] and int64 [...] to [...].

    With label smoothing, that share of the target is spread evenly over the vocabulary.
    """
    wide = logits.to(torch.promote_types(logits.dtype, torch.float32))
    losses = -log_scores(wide, kind).log_softmax(-1)
    of_label = losses.gather(-1, labels.unsqueeze(-1)).squeeze(-1)
    return of_label.lerp(losses.mean(-1), smoothing) if smoothing else of_label
