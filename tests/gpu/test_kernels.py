"""The model, the losses and the optimizer on one device, against fp32 on the CPU."""

from contextlib import contextmanager, nullcontext

import numpy as np
import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from cmm_dist import plugins
from cmm_dist.config.loader import config_from
from cmm_dist.errors import UserError
from cmm_dist.model import hardware
from cmm_dist.model.carry import Batch, Carry
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.objective.segment import Objective
from cmm_dist.tasks import get_task
from cmm_dist.training.optimizer import build_optimizer
from tests.gpu.devices import GPU

MIXERS = list(plugins.BUILT_IN["mixer"])
SLOTS = 3
SMALL = {
    "model.hidden_size": 64,
    "model.h_cycles": 2,
    "model.l_cycles": 1,
    "train.batch_size": SLOTS,
}
RANDOM = {  # a GPU draws other numbers than the CPU, so these are left out of comparisons
    "model.noise.kind": "additive",
    "model.noise.sigma": 0.01,
    "loss.terms.rh_stable": 0.004,
    "loss.terms.rh_unstable": 0.004,
}
TERMS = {f"loss.terms.{term}": 0.004 for term in ("rep_x", "rep_z", "equil_x", "equil_z")}
SUDOKU, GROUPS = get_task("sudoku", 4), get_task("groups", 4, {"kinds": "latin:4"})


def segment(mixer, device, dtype, settings=(), around=nullcontext, task=SUDOKU):
    """One training segment with activation checkpointing: its loss and its gradient."""
    config = config_from(SMALL | TERMS | {"model.mixer": mixer} | dict(settings))
    torch.manual_seed(0)
    network = Network(config.model, task).to(device)
    columns = (*task.generate(SLOTS, np.random.default_rng(0)), np.ones(SLOTS))
    batch = Batch(*(torch.tensor(column).long().to(device) for column in columns))
    carry = Carry.empty(network, SLOTS, dtype)
    with around():
        recursion = Recursion(network, Execution(dtype, checkpoint=True))
        loss = sum(Objective(config).segment(recursion, batch, carry).terms.values())
        gradients = torch.autograd.grad(256 * loss, list(network.parameters()))
    return loss.detach(), torch.cat([gradient.flatten() for gradient in gradients]) / 256


def assert_near(ours, exact):
    for got, wanted in zip(ours, exact, strict=True):
        assert (got.cpu() - wanted).norm() < 0.03 * wanted.norm()


@pytest.mark.parametrize("mixer", MIXERS)
@pytest.mark.parametrize("device", ["cpu", GPU])
def test_fp16_gives_the_loss_and_gradient_of_fp32(device, mixer):
    assert_near(segment(mixer, device, torch.float16), segment(mixer, "cpu", torch.float32))


@pytest.mark.parametrize("device", ["cpu", GPU])
def test_attention_fits_a_fused_kernel_that_a_v100_has(device):
    # The CPU's only fused kernel goes by the name of Flash.
    kernel = SDPBackend.EFFICIENT_ATTENTION if device == "cuda" else SDPBackend.FLASH_ATTENTION
    with sdpa_kernel(SDPBackend.MATH):
        exact = segment("attention", "cpu", torch.float32)
    with sdpa_kernel(kernel):
        assert_near(segment("attention", device, torch.float16), exact)


@contextmanager
def _waiting_is_an_error():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize(
    ("mixer", "task"), [*((mixer, SUDOKU) for mixer in MIXERS), ("groups", GROUPS)], ids=str
)
@pytest.mark.parametrize("device", ["meta", GPU])
def test_a_segment_stays_on_its_device_and_never_waits_for_it(device, mixer, task, monkeypatch):
    """A meta tensor has no values: reading one raises, and so does mixing it with the CPU's."""
    if device == "meta":
        monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())
        monkeypatch.setattr("cmm_dist.model.recursion.recomputed", lambda f, *args: f(*args))
    around = _waiting_is_an_error if device == "cuda" else nullcontext
    loss, gradient = segment(mixer, device, torch.float16, RANDOM, around, task)
    assert loss.device.type == gradient.device.type == device


@pytest.mark.parametrize("device", ["cpu", GPU])
def test_adam_atan2_follows_its_formula_with_whichever_kernel_the_device_gets(device):
    settings = {"name": "adam_atan2", "lr": 0.01, "weight_decay": 0.1, "betas": (0.9, 0.95)}
    config = config_from({f"optim.{key}": value for key, value in settings.items()})
    layer = torch.nn.Linear(33, 7, bias=False).to(device)
    optimizer, _ = build_optimizer(layer, config.optim, torch.device(device))
    p, m, v = layer.weight.detach().cpu().double(), 0, 0
    for t, g in enumerate(torch.randn(3, 7, 33), 1):
        layer.weight.grad = g.to(device)
        optimizer.step()
        m, v = 0.9 * m + 0.1 * g, 0.95 * v + 0.05 * g * g
        p = p * 0.999 - 0.01 / (1 - 0.9**t) * torch.atan2(m, (v / (1 - 0.95**t)).sqrt())
    torch.testing.assert_close(layer.weight.detach().cpu(), p.float())


@pytest.mark.parametrize(
    ("capability", "cuda", "runs"),
    [((7, 0), "12.6", True), ((7, 5), "12.6", True), ((7, 0), "13.0", False)],
)
def test_a_wheel_without_code_for_the_gpu_is_refused(monkeypatch, capability, cuda, runs):
    built = {"12.6": (50, 60, 70, 75, 80, 86, 90), "13.0": (75, 80, 86, 90, 100, 120)}[cuda]
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: [f"sm_{code}" for code in built])
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "a GPU")
    with nullcontext() if runs else pytest.raises(UserError, match="make setup"):
        hardware.require_kernels(torch.device("cuda"))
