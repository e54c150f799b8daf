"""Puzzle embeddings in training, on real ranks."""

import json

import numpy as np
import pytest
import torch

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.storage.model_folder import load_with_embeddings
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tasks.arc.puzzle_table import sign_step
from tests import runs
from tests.arc import tasks
from tests.ranks import Job, wait_until

ACCUMULATING = ["train.segments_per_step=3", "train.segments_per_batch=2", "optim.eps=1e-6"]


def table_of(folder):
    embeddings = load_with_embeddings(folder)[2]
    return embeddings.of(np.arange(len(embeddings.catalogue)))


def test_a_step_decays_the_rows_that_it_touched_and_follows_the_sign_of_their_sums():
    table = torch.ones(3, 2)

    sign_step(table, torch.tensor([2, 0, 2]), torch.tensor([[5.0, 1], [0, -9], [-6, 1]]), 0.1, 0.5)

    torch.testing.assert_close(table, torch.tensor([[0.95, 1.05], [1, 1], [1.05, 0.85]]))


@pytest.fixture(scope="module")
def alone(paintings, tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    tasks.train(paintings / "shards", folder, *ACCUMULATING, preset="cmm_arc")
    return folder


@pytest.mark.parametrize(
    "split",
    [
        ["engine.zero_stage=1", "train.micro_batch_size=4"],
        pytest.param(["engine.zero_stage=0"], marks=pytest.mark.slow),
        pytest.param(["engine.zero_stage=2"], marks=pytest.mark.slow),
        ["engine.zero_stage=3"],
    ],
    ids=str,
)
def test_two_ranks_that_resume_as_one_learn_what_one_does(paintings, alone, tmp_path, split):
    shards, options = paintings / "shards", {"preset": "cmm_arc"}

    tasks.train(shards, tmp_path, *ACCUMULATING, *split, "train.max_steps=4", ranks=2, **options)
    tasks.train(shards, tmp_path, *ACCUMULATING, *split, **options)

    for ours, theirs in zip(runs.metrics(tmp_path), runs.metrics(alone), strict=True):
        assert ours["loss/total"] == pytest.approx(theirs["loss/total"], rel=1e-4)
    assert 10 < table_of(alone).any(1).sum() < 60  # of 81 rows
    np.testing.assert_allclose(table_of(tmp_path), table_of(alone), atol=1e-6)


def test_a_step_that_fp16_skips_leaves_the_table_alone(paintings, tmp_path):
    settings = ["engine.precision=fp16", f"engine.loss_scale.initial={2**24}", "train.max_steps=1"]

    tasks.train(paintings / "shards", tmp_path, *settings, "eval.limit=0")

    assert runs.metrics(tmp_path)[-1]["skipped_steps"] > 0
    assert np.unique(abs(table_of(tmp_path))).tolist() == pytest.approx([0, 0.01 / 2])


def kill_and_resume(start, folder, unbroken):
    assert start(unbroken).finish().status == 0
    job = start(folder)
    wait_until(lambda: RunFolder(folder).checkpoints() or not job.alive)
    job.kill()
    result = start(folder).finish()
    assert result.status == 0 and "resuming from" in result.output, result.output
    assert runs.metrics(folder) == runs.metrics(unbroken)
    for pattern in ("model/*.safetensors", "model/*.npz", "checkpoints/*/*.safetensors"):
        ours, theirs = (max(run.glob(pattern)).read_bytes() for run in (folder, unbroken))
        assert ours == theirs


def test_a_killed_run_resumes_bit_for_bit(paintings, tmp_path):
    def start(folder):
        settings = ["train.max_steps=60", "run.checkpoint_every=5", "eval.limit=2"]
        return tasks.start(paintings / "shards", folder, *settings, ranks=2)

    kill_and_resume(start, tmp_path / "killed", tmp_path / "unbroken")


@pytest.mark.slow
def test_trm_arc_at_full_width_with_the_full_table_resumes_bit_for_bit(shared, tmp_path):
    training, concept, evaluation = (
        shared / f"data/arc/combined/arc-agi_{name}_challenges.json"
        for name in ("training", "concept", "evaluation")
    )
    shards = cmm_dist.build_shards(tmp_path / "s", train=[training, concept], test=evaluation)

    def start(folder):
        settings = ["train.batch_size=2", "train.max_steps=3", "run.checkpoint_every=1"]
        settings += ["eval.limit=0", "run.log_every=1", "engine.compile=false"]
        paths = [f"data.path={shards}", f"run.dir={folder}"]
        return Job(["train", "--config=trm_arc", *paths, *settings], 2)

    kill_and_resume(start, tmp_path / "killed", tmp_path / "unbroken")


def test_the_plan_counts_the_table_and_the_official_length_of_a_run(capsys):
    assert main(["plan", "--config=trm_arc", "--gpu=t4", "--ranks=4", "--json"]) == 0

    plan = json.loads(capsys.readouterr().out)
    assert plan["fits"] and plan["memory_bytes"]["embeddings"] == pytest.approx(1.8e9, rel=0.01)
    assert plan["bytes_sent_per_step"]["embeddings"] == 3 * 192 * 512 * 4
    assert plan["steps"] == pytest.approx(518_000, rel=0.01)
