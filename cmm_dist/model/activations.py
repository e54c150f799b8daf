"""SiLU and tanh.

In compiled bf16 code on a CPU, torch's own spend an eighth of a step on an exponential that is
exact to 24 bits, of which bf16 keeps 8. There, and nowhere else, a shorter one stands in.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

_SQUARINGS = 5


def _sigmoid(x: Tensor) -> Tensor:
    """float32, to within 1e-5. exp(-x) is exp(-x / 32), as a cubic, squared five times."""
    step = -(2.0**-_SQUARINGS)
    # The cubic turns negative past x = 51, where the exponential is as good as 0.
    power = (1 + x * (step + x * (step**2 / 2 + x * (step**3 / 6)))).relu()
    for _ in range(_SQUARINGS):
        power = power * power
    return 1 / (1 + power)


class ShortSilu(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        wide = x.float()
        return (wide * _sigmoid(wide)).to(x.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        wide = ctx.saved_tensors[0].float()
        share = _sigmoid(wide)
        return (gradient * share * (1 + wide * (1 - share))).to(gradient.dtype)


class ShortTanh(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return (2 * _sigmoid(2 * x.float()) - 1).to(x.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        share = _sigmoid(2 * ctx.saved_tensors[0].float())
        return (gradient * 4 * share * (1 - share)).to(gradient.dtype)


def _short_pays(x: Tensor) -> bool:
    return torch.compiler.is_compiling() and x.is_cpu and x.dtype == torch.bfloat16


def silu(x: Tensor) -> Tensor:
    return ShortSilu.apply(x) if _short_pays(x) else F.silu(x)


def tanh(x: Tensor) -> Tensor:
    return ShortTanh.apply(x) if _short_pays(x) else torch.tanh(x)


ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {"silu": silu, "tanh": tanh}
