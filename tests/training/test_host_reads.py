"""A GPU runs ahead of Python only as long as Python never asks it for a value."""

import json
from functools import partial

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from cmm_dist.distributed.zero import Engine
from tests import runs

WAITS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


def record_reads(result, rank):
    """All of a segment: forward, AlgGradNorm's passes, backward and DeepSpeed's hooks."""
    real, seen = Engine.accumulate, []

    class Operators(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if WAITS & set(func.tags):
                seen.append(str(func))
            return func(*args, **(kwargs or {}))

    class Copies(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func in (torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.cpu):
                seen.append(func.__name__)
            return func(*args, **(kwargs or {}))

    def accumulate(*arguments):
        with Operators(), Copies():
            real(*arguments)
        if rank == 0:
            result.write_text(json.dumps(seen))

    with Operators(), Copies():  # the probe must see these three, or it proves nothing
        torch.ones(()).item(), torch.ones(1).nonzero(), torch.ones(1).tolist()
    Engine.accumulate = accumulate


@pytest.mark.parametrize("stage", [0, 1])
def test_no_segment_reads_a_value_back_from_the_device(tiny_shards, tmp_path, stage):
    settings = [
        "loss.terms.rh_stable=0.004",
        "loss.terms.rh_unstable=0.004",
        "act.halting=q_learning",
    ]
    settings += ["engine.precision=fp16", "engine.loss_scale.initial=8", "train.max_steps=1"]
    settings += [f"engine.zero_stage={stage}", "engine.activation_checkpointing=true"]
    settings += runs.OURS
    settings += ["loss.balance.every=1"]
    plant = partial(record_reads, tmp_path / "reads")

    runs.train(tiny_shards, tmp_path / "run", *settings, prepare=plant)

    probe = ["aten._local_scalar_dense.default", "aten.nonzero.default", "tolist"]
    assert json.loads((tmp_path / "reads").read_text()) == probe
