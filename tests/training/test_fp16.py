"""Half precision on two real ranks."""

import json
from functools import partial

import numpy as np
import pytest

from cmm_dist.objective import terms
from cmm_dist.training.trainer import Trainer
from tests import runs

FP16 = ["engine.precision=fp16", "engine.loss_scale.initial=256"]


def test_an_fp16_run_learns(tiny_shards, tmp_path):
    settings = ["engine.precision=fp16", "optim.eps=1e-14", "optim.lr=1e-2", "model.layers=1"]
    shorter = ["train.segments_per_step=1", "model.h_cycles=1", "train.max_steps=80"]
    runs.train(tiny_shards, tmp_path, *settings, *shorter, "engine.loss_scale.initial=1e9")

    rows = runs.metrics(tmp_path)
    assert rows[0]["skipped_steps"] > 0 and rows[0]["loss_scale"] < 1e9
    # Guessing among the four digits costs log 4 = 1.39, and gets a quarter of the cells.
    assert rows[-1]["loss/lm"] < 1.1 and rows[-1]["eval/cell"] > 0.45


def overflow_once_and_record(folder, rank):
    """Rank 1's gradient overflows in the third attempt at a step; its loss stays finite."""
    real_step, real_loss, attempts = Trainer.step, terms.language_model, []

    def loss(logits, *arguments):
        if rank == 1 and len(attempts) == 2:
            logits.register_hook(lambda gradient: gradient * 1e9)
        return real_loss(logits, *arguments)

    def step(trainer, *arguments):
        report = real_step(trainer, *arguments)
        snapshot = trainer.snapshot()
        sums = {
            section: sum(t.double().abs().sum().item() for t in snapshot.section(section).values())
            for section in ("weights", "moments", "ema")
        }
        attempts.append(json.dumps(snapshot.state | sums))
        (folder / f"rank{rank}").write_text("\n".join(attempts))
        return report

    Trainer.step, terms.language_model = step, loss


@pytest.mark.parametrize("stage", range(4))
def test_an_overflow_on_one_rank_skips_the_step_on_both_and_lowers_the_scale(
    tiny_shards, tmp_path, stage
):
    plant = partial(overflow_once_and_record, tmp_path)
    settings = [*FP16, f"engine.zero_stage={stage}", "train.max_steps=3"]
    runs.train(
        tiny_shards, tmp_path / "run", *settings, "loss.terms.rh_unstable=0.04", prepare=plant
    )

    # Weights, AlgGradNorm and all the rest are the same bits on both ranks, at every step.
    assert (tmp_path / "rank0").read_text() == (tmp_path / "rank1").read_text()
    _, before, skipped, after = map(json.loads, (tmp_path / "rank0").read_text().splitlines())
    for part in ("weights", "moments", "ema", "balance"):
        assert before[part] == skipped[part] != after[part]
    assert [state["progress"]["step"] for state in (before, skipped, after)] == [2, 2, 3]
    assert [state["loss_scale"]["value"] for state in (before, skipped)] == [256, 128]
    # Nothing of the overflowed gradient is left for the next step to find.
    assert after["moments"] < 2 * before["moments"]
    assert [row["step"] for row in runs.metrics(tmp_path / "run")] == [1, 2, 3]


def test_the_scale_changes_no_gradient_and_grows_after_clean_steps(tiny_shards, tmp_path):
    one_step = ["train.max_steps=1", "engine.loss_scale.growth_interval=1"]
    runs.train(tiny_shards, tmp_path / "half", *one_step, *FP16)
    runs.train(tiny_shards, tmp_path / "full", *one_step)

    half, full = (runs.last_tensors(tmp_path / name) for name in ("half", "full"))
    name = "moments/exp_avg.low.1.channel_out"
    assert np.linalg.norm(half[name] - full[name]) < 0.1 * np.linalg.norm(full[name])
    (half, full) = (runs.metrics(tmp_path / name)[0] for name in ("half", "full"))
    assert half["grad_norm/lm"] == pytest.approx(full["grad_norm/lm"], rel=0.05)
    assert (half["loss_scale"], full["loss_scale"]) == (512, 1)
