"""The mean diagonal of a Jacobian, by Hutchinson's estimator."""

from collections.abc import Callable

from torch import Tensor

_STEP = 2.0**-6  # states have unit RMS; truncation error is about 1e-4, float32 rounding less


def mean_diagonal(f: Callable[[Tensor], Tensor], at: Tensor, probe: Tensor) -> Tensor:
    """v'Jv / K for each puzzle: [B], from float32 [B, S, D] and a probe v of +-1.

    Jv is a central difference, so the result can be differentiated with no double backward,
    which neither compiled graphs nor fused attention kernels have.
    """
    slope = (f(at + _STEP * probe) - f(at - _STEP * probe)) / (2 * _STEP)
    return (slope * probe).mean((1, 2))


def rademacher(normal: Tensor) -> Tensor:
    return (normal >= 0).to(normal.dtype) * 2 - 1
