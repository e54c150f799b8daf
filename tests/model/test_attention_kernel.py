import pytest
import torch
from torch.nn import functional as F

from cmm_dist.model.gradients import recomputed
from cmm_dist.model.mixers.attention_kernel import attention, by_head


def value_and_gradients(function, tokens, dtype):
    generator = torch.Generator().manual_seed(0)
    *inputs, direction = torch.randn(4, 2, 3, tokens, 16, generator=generator).bfloat16().to(dtype)
    value = function(*(tensor.requires_grad_() for tensor in inputs))
    return [value, *torch.autograd.grad(value, inputs, direction)]


def test_the_loop_over_heads_is_attention():
    found = value_and_gradients(lambda q, k, v: by_head(q / 4, k, v), 7, torch.float64)

    expected = value_and_gradients(F.scaled_dot_product_attention, 7, torch.float64)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("checkpointed", [False, True])
@pytest.mark.parametrize("tokens", [20, 300])
def test_both_routes_in_bf16_are_within_its_rounding_of_the_exact_result(tokens, checkpointed):
    def under_autocast(*inputs):
        with torch.autocast("cpu", torch.bfloat16):
            return recomputed(attention, *inputs) if checkpointed else attention(*inputs)

    with torch.profiler.profile() as profile:
        compiled = torch.compile(under_autocast, backend="aot_eager", fullgraph=True, dynamic=False)
        found = value_and_gradients(compiled, tokens, torch.bfloat16)

    assert any("gradients_by_head" in event.name for event in profile.events()) == (tokens == 300)
    expected = value_and_gradients(F.scaled_dot_product_attention, tokens, torch.float64)
    for ours, exact in zip(found, expected, strict=True):
        assert ours.dtype == torch.bfloat16 and (ours - exact).norm() < 0.01 * exact.norm()
