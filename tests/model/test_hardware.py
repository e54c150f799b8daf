"""The choices for GPUs, with torch's answers about the device replaced by a given GPU's."""

import pytest
import torch

from cmm_dist.errors import UserError
from cmm_dist.model.hardware import choose_compile, choose_precision

CUDA = torch.device("cuda", 0)


def pretend(monkeypatch, name, capability):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: name)
    monkeypatch.setattr("cmm_dist.model.hardware.find_spec", lambda module: module == "triton")


@pytest.mark.parametrize(("name", "capability"), [("V100", (7, 0)), ("T4", (7, 5))])
def test_a_v100_and_a_t4_compile_and_refuse_bf16(monkeypatch, name, capability):
    pretend(monkeypatch, name, capability)

    assert choose_precision("auto", CUDA) == "fp16"
    assert choose_compile("auto", CUDA, pays=True) == (True, "auto")
    with pytest.raises(UserError, match=f"{name}.*no bf16.*fp16"):
        choose_precision("bf16", CUDA)


def test_a_gpu_before_sm_70_does_not_compile(monkeypatch):
    pretend(monkeypatch, "P100", (6, 0))

    assert not choose_compile("auto", CUDA, pays=True)[0]
    with pytest.raises(UserError, match=r"P100.*engine.compile=false"):
        choose_compile(True, CUDA, pays=True)


def test_auto_takes_bf16_on_a_gpu_that_has_it(monkeypatch):
    pretend(monkeypatch, "A100", (8, 0))

    assert choose_precision("auto", CUDA) == "bf16"


def test_a_cpu_without_a_compiler_says_so(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")

    assert choose_compile("auto", torch.device("cpu"), pays=True) == (
        False,
        "no compiler (no-such-compiler) is on the PATH",
    )
