"""What ZeRO saves, and that any optimizer's state outlives a change of stage. On real ranks."""

import ctypes
import os
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from cmm_dist.training import loop, trainer
from tests import runs

_M_MMAP_THRESHOLD, _M_MMAP_MAX = -3, -4


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def record_peaks(folder, rank):
    """By the kernel's count, since torch's profiler misses what gloo's threads free."""
    real = loop.build_trainer

    def build(*arguments):
        libc = ctypes.CDLL(None)  # so that a freed tensor leaves the process at once
        libc.mallopt(_M_MMAP_MAX, 2**16), libc.mallopt(_M_MMAP_THRESHOLD, 2**16)
        Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
        before = resident("VmRSS")
        built, _ = real(*arguments)
        for _ in range(2):
            built.step(bool, float)
        training = resident("VmHWM") - before
        built.snapshot()
        (folder / f"rank{rank}").write_text(f"{training} {resident('VmHWM') - before}")
        built.world.sum(torch.zeros(1))
        os._exit(0)

    loop.build_trainer = build


@pytest.mark.parametrize("segments", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_no_stage_needs_more_memory_than_stage_0(tiny_shards, tmp_path, segments):
    """38 MB of weights and one slot a rank, so that the weights are what counts."""
    settings = ["--config=trm_sudoku", "model.hidden_size=512", "model.layers=4"]
    settings += ["model.h_cycles=1", "model.prefix_len=1", "train.batch_size=2"]
    settings += ["train.segments_per_batch=1", f"train.segments_per_step={segments}"]
    peaks = []
    for stage in range(4):
        own = [f"engine.zero_stage={stage}", "engine.compile=false"]
        plant = partial(record_peaks, tmp_path)
        runs.train(tiny_shards, tmp_path / f"stage{stage}", *settings, *own, prepare=plant)
        peaks.append(np.max([np.loadtxt(tmp_path / f"rank{rank}") for rank in (0, 1)], axis=0))

    print("MB in training, and with a checkpoint:", np.round(np.array(peaks) / 1e6).tolist())
    assert peaks[0][0] > 5 * 38e6  # weights, their average, gradients and two moments
    assert (np.array(peaks[1:]) < peaks[0]).all()


class Drifting(torch.optim.SGD):
    """It keeps a Python number, and replaces its tensor at every step."""

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            for p in (p for p in group["params"] if p.grad is not None):
                state = self.state[p]
                state["sum"] = state.get("sum", 0) + p.grad
                state["pace"] = state.get("pace", 1.0) * 0.7
                p -= group["lr"] * state["pace"] * state["sum"]


def use_optimizer(kind, options, rank):
    real = trainer.build_optimizer

    def build(*arguments):
        groups = real(*arguments)[0].param_groups
        bare = [{key: group[key] for key in ("params", "embedding")} for group in groups]
        return kind(bare, lr=1e-3, **options), kind.__name__

    trainer.build_optimizer = build


@pytest.mark.parametrize(
    ("kind", "options", "stages"),
    [
        (Drifting, {}, (1, 3, 0)),
        (torch.optim.Adafactor, {}, (0, 0, 0)),
        pytest.param(torch.optim.NAdam, {}, (3, 2, 1), marks=pytest.mark.slow),
        pytest.param(
            torch.optim.SGD, {"momentum": 0.9, "weight_decay": 1}, (2, 0, 3), marks=pytest.mark.slow
        ),
    ],
)
def test_any_optimizer_resumes_under_another_stage(tiny_shards, tmp_path, kind, options, stages):
    train = partial(runs.train, tiny_shards, prepare=partial(use_optimizer, kind, options))
    train(tmp_path / "whole", "eval.limit=0", ranks=1)

    for part, stage in enumerate(stages, 1):
        settings = [f"engine.zero_stage={stage}", f"train.max_steps={2 * part}", "eval.limit=0"]
        train(tmp_path / "parts", *settings, ranks=2 if stage else 1)

    assert any(name.startswith("moments/") for name in runs.last_tensors(tmp_path / "parts"))
    runs.assert_close(tmp_path / "parts", tmp_path / "whole")
