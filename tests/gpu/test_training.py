"""Whole commands on up to two GPUs, over NCCL."""

import os
import subprocess
import sys

import pytest
import torch

from cmm_dist.storage.run_folder import RunFolder
from tests import runs
from tests.gpu.devices import GPU

DEVICES = [pytest.param("cpu", marks=pytest.mark.slow), GPU]


def cmm(device, *arguments):
    ranks = min(2, torch.cuda.device_count()) if device == "cuda" else 1
    done = subprocess.run(
        [sys.executable, "-m", "cmm_dist", *map(str, arguments), f"--ranks={ranks}"],
        env=os.environ | ({} if device == "cuda" else {"CUDA_VISIBLE_DEVICES": ""}),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("device", DEVICES)
def test_the_cluster_check_passes(device, tmp_path):
    lines = cmm(device, "check", "--dir", tmp_path).splitlines()
    assert [line.split()[0] for line in lines] == ["ok"] * (7 if device == "cuda" else 6)
    assert ("sm_" in lines[0]) == (device == "cuda")


@pytest.mark.parametrize("device", DEVICES)
def test_an_fp16_run_resumed_under_each_zero_stage_follows_fp32_on_the_cpu(
    device, tiny_shards, tmp_path
):
    # No draws, which differ between devices, and a scale at which no step is skipped.
    same = ["model.noise.sigma=0", "loss.terms.rh_stable=0", "loss.terms.rh_unstable=0"]
    same += ["loss.balance.enabled=false", "engine.loss_scale.initial=16"]
    runs.train(tiny_shards, tmp_path / "exact", *same, "train.max_steps=8", ranks=1)
    for stage in range(4):
        part = [f"engine.zero_stage={stage}", f"train.max_steps={2 * stage + 2}"]
        settings = [*same, *part, "engine.precision=fp16"]
        cmm(device, "train", *runs.train_arguments(tiny_shards, tmp_path / "run", *settings))
    assert (RunFolder(tmp_path / "run").facts()["device"] == "CPU") == (device == "cpu")
    ours, exact = (
        [row["loss/total"] for row in runs.metrics(tmp_path / name)] for name in ("run", "exact")
    )
    assert ours == pytest.approx(exact, rel=0.02)
