"""SiLU and tanh, with a faster form for compiled code on a CPU.

There, torch's own functions spend most of their time in a library's exponential. We replace it with
a polynomial that is accurate to within a few roundings of float32.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from cmm_dist.model.compiling import is_exporting

_SQUARINGS = 4


def _sigmoid(x: Tensor) -> Tensor:
    """float32, to within 5e-7. exp(-x) is exp(-x / 16), to the fifth order, squared four times."""
    s = -(2.0**-_SQUARINGS)
    power = 1 + x * (s + x * (s**2 / 2 + x * (s**3 / 6 + x * (s**4 / 24 + x * (s**5 / 120)))))
    power = power.relu()  # it turns negative past x = 35, where the exponential is as good as 0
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
    compiling = torch.compiler.is_compiling() and not is_exporting()
    return compiling and x.is_cpu and x.dtype in (torch.bfloat16, torch.float32)


def silu(x: Tensor) -> Tensor:
    return ShortSilu.apply(x) if _short_pays(x) else F.silu(x)


def tanh(x: Tensor) -> Tensor:
    return ShortTanh.apply(x) if _short_pays(x) else torch.tanh(x)


ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {"silu": silu, "tanh": tanh}
