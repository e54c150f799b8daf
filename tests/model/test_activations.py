"""The short activations of compiled code on a CPU, against torch's in float64."""

import pytest
import torch
from torch.nn import functional as F

from cmm_dist.model import activations
from cmm_dist.model.activations import ACTIVATIONS

EXACT = {"silu": F.silu, "tanh": torch.tanh}
EVERY_BF16 = torch.arange(2**16).to(torch.int16).view(torch.bfloat16)
FINITE = EVERY_BF16[EVERY_BF16.isfinite()]


def value_and_slope(function, x):
    x = x.clone().requires_grad_()
    y = function(x)
    return y.detach(), torch.autograd.grad(y, x, torch.ones_like(y))[0]


@pytest.mark.parametrize("name", EXACT)
def test_compiled_it_is_right_to_the_rounding_of_bf16_at_every_input(name):
    compiled = torch.compile(ACTIVATIONS[name], dynamic=False, fullgraph=True)
    short = value_and_slope(compiled, FINITE)

    for got, exact in zip(short, value_and_slope(EXACT[name], FINITE.double()), strict=True):
        torch.testing.assert_close(got.double(), exact, rtol=2**-8, atol=5e-5)
    assert not torch.equal(short[0], EXACT[name](FINITE))  # the short one did run
    assert value_and_slope(compiled, torch.full_like(FINITE, torch.nan))[0].isnan().all()


@pytest.mark.parametrize("name", EXACT)
def test_in_float32_it_is_right_to_a_few_roundings(monkeypatch, name):
    monkeypatch.setattr(activations.torch.compiler, "is_compiling", lambda: True)
    x = torch.cat([torch.linspace(-60, 60, 100_001), FINITE.float()])

    short, exact = value_and_slope(ACTIVATIONS[name], x), value_and_slope(EXACT[name], x.double())

    for got, wanted in zip(short, exact, strict=True):
        torch.testing.assert_close(got.double(), wanted, rtol=1e-6, atol=3e-6)
    assert not torch.equal(short[0], EXACT[name](x))


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize(
    ("dtype", "how"),
    [(torch.bfloat16, ""), (torch.float16, "compiling"), (torch.float32, "compiling exporting")],
)
def test_everywhere_else_it_is_torch_s_own(monkeypatch, name, dtype, how):
    for word in how.split():
        monkeypatch.setattr(activations.torch.compiler, f"_is_{word}_flag", True)
    x = torch.linspace(-20, 20, 4001).to(dtype)

    assert torch.equal(ACTIVATIONS[name](x), EXACT[name](x))
