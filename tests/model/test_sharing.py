"""A call's gradients of the shared weights are added together."""

import pytest
import torch

from cmm_dist.config.schema import ModelConfig
from cmm_dist.model.meter import Meter
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.tasks import get_task


def gradients_and_launches(network, together):
    """Of two losses in turn, the first of which does not reach the last call."""
    recursion = Recursion(network, Execution(sum_together=together))
    weights = [weight for weight in network.low.parameters() if weight.requires_grad]
    with Meter() as meter:
        x = recursion.embed(torch.arange(32).view(2, 16) % 5 + 1)
        z_h = recursion.segment(recursion.initial(x), x).z_h
        losses = [z_h[0].sum(), recursion.high(z_h)[1].sum()]
        found = [g for loss in losses for g in torch.autograd.grad(loss, weights, None, True)]
    return found, meter.work.launches


# Tied layers add their two gradients within the call first, as compiled code does anyway.
@pytest.mark.parametrize(
    ("settings", "rounding"), [({}, 0), ({"h_layers": 1}, 0), ({"tie_layers": True}, 1e-4)]
)
def test_the_sums_are_the_same_in_fewer_launches(settings, rounding):
    torch.manual_seed(0)
    config = ModelConfig(hidden_size=16, mixer="mlp", h_cycles=1, l_cycles=4, **settings)
    network = Network(config, get_task("sudoku", 4))
    network.low[0].token_out.requires_grad_(False)

    (plain, many), (shared, few) = (gradients_and_launches(network, c) for c in (False, True))

    torch.testing.assert_close(shared, plain, rtol=0, atol=rounding)
    assert few < many
