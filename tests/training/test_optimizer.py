import math

import pytest
import torch

from cmm_dist.config.schema import EmaConfig, OptimConfig
from cmm_dist.training.optimizer import Ema, build_optimizer


def one_weight(value):
    layer = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(layer.weight, value)
    return layer


def after(gradients, **settings):
    layer = one_weight(1.0)
    optimizer, name = build_optimizer(layer, OptimConfig(**settings), torch.device("cpu"))
    for gradient in gradients:
        layer.weight.grad = torch.full((1, 1), gradient)
        optimizer.step()
    return layer.weight.item(), name


def test_adam_atan2_makes_the_published_packages_update():
    p, m, v = 1.0, 0.0, 0.0
    for t, g in enumerate((0.3, -2.0, 1e-9), 1):
        m, v = 0.9 * m + 0.1 * g, 0.95 * v + 0.05 * g * g
        p = p * (1 - 0.1 * 0.5) - 0.1 / (1 - 0.9**t) * math.atan2(m, math.sqrt(v / (1 - 0.95**t)))

    found, name = after((0.3, -2.0, 1e-9), lr=0.1, weight_decay=0.5)

    assert found == pytest.approx(p, rel=1e-6)
    assert "torch operations" in name


def test_adamw_resolves_an_epsilon_of_1e_14():
    found, _ = after([1e-14], name="adamw", lr=0.1, eps=1e-14, weight_decay=0)

    assert found == pytest.approx(1 - 0.1 / 2)


@pytest.mark.parametrize(
    ("warmup", "step", "kept"), [(False, 1, 0.999), (True, 1, 0.1), (True, 10**4, 0.999)]
)
def test_the_ema_keeps_its_decays_share_of_the_old_weights(warmup, step, kept):
    ema = Ema(one_weight(1.0), EmaConfig(warmup=warmup))

    ema.update(one_weight(0.0).state_dict(), step)

    assert ema.network.weight.item() == pytest.approx(kept)
