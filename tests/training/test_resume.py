"""Running the same command again continues the run, or says why it may not."""

import json
import os
import random
import shutil
import signal
import time
from functools import partial

import numpy as np
import pytest

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.storage.model_folder import read_notes
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.training.trainer import Trainer
from tests import runs
from tests.ranks import wait_until


def contents(folder):
    return {p: p.read_bytes() for p in folder.rglob("*") if p.is_file() and p.name != ".lock"}


@pytest.fixture(scope="module")
def finished(tiny_shards, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    runs.train(tiny_shards, folder, "run.checkpoint_every=1")
    return folder


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


@pytest.mark.parametrize(
    "settings",
    [
        [
            "engine.precision=fp16",
            "engine.loss_scale.initial=1e7",
            "engine.loss_scale.growth_interval=2",
        ],
        ["engine.zero_stage=1", "engine.precision=bf16", "optim.name=adam_atan2"],
        ["engine.zero_stage=2", "loss.terms.rh_unstable=0.04", "loss.balance.reset_every=2"],
        runs.OURS,
        ["model.mixer=grid", "model.gradient=all_cycles"],
        runs.LEAN,
        runs.NEIGHBOURS,
        runs.GROUPS,
        ["engine.zero_stage=3", "train.freeze_embedding_after=1"],
        pytest.param(["engine.compile=true", "engine.precision=bf16"], marks=pytest.mark.slow),
    ],
)
def test_a_resumed_run_is_the_unbroken_run_bit_for_bit(
    tiny_shards, tiny_mazes, tiny_groups, tmp_path, settings
):
    shards = tiny_mazes if settings is runs.NEIGHBOURS else tiny_shards
    shards = tiny_groups if settings is runs.GROUPS else shards
    settings = [*settings, "run.eval_every=3"]
    runs.train(shards, tmp_path / "whole", *settings, prepare=runs.count_some_as_solved)

    # Step 3 ends in the middle of a batch's presentations.
    for length in ("train.max_steps=3", "train.max_steps=6"):
        result = runs.train(
            shards, tmp_path / "parts", *settings, length, prepare=runs.count_some_as_solved
        )

    assert "resuming from" in result.output
    runs.assert_identical(tmp_path / "parts", tmp_path / "whole")


def die_in_the_fifth_step(rank):
    step = Trainer.step

    def or_die(trainer, *arguments):
        if trainer.progress.step == 4:
            os.kill(os.getpid(), signal.SIGKILL)
        return step(trainer, *arguments)

    Trainer.step = or_die


@pytest.mark.parametrize("recipe", [runs.LAPTOP, runs.LEARNED_GROUPS], ids=["laptop", "cells"])
def test_a_killed_run_with_falling_clues_and_sharded_muon_resumes_bit_for_bit(
    tiny_shards, tmp_path, recipe
):
    words = [*recipe, "engine.zero_stage=2", "run.checkpoint_every=3", "optim.schedule=cosine"]
    runs.train(tiny_shards, tmp_path / "whole", *words)

    killed = runs.start(tiny_shards, tmp_path / "parts", *words, prepare=die_in_the_fifth_step)
    assert killed.finish().status == -signal.SIGKILL
    assert "resuming from" in runs.train(tiny_shards, tmp_path / "parts", *words).output

    runs.assert_identical(tmp_path / "parts", tmp_path / "whole")


def never_finish(last_step, rank):
    """However late the kill comes on a busy machine, it finds the job alive."""
    runs.halt_at_random(rank)
    real = Trainer.step

    def step(trainer, *arguments):
        while trainer.progress.step == last_step - 1:
            time.sleep(1)
        return real(trainer, *arguments)

    Trainer.step = step


@pytest.mark.parametrize("kills", [4, pytest.param(20, marks=pytest.mark.slow)])
def test_sigkill_at_random_moments_changes_no_bit(tiny_shards, tmp_path, kills):
    settings = [f"train.max_steps={6 * kills}", "run.checkpoint_every=2", "run.eval_every=3"]
    settings += ["engine.zero_stage=1"]
    runs.train(tiny_shards, tmp_path / "whole", *settings, prepare=runs.halt_at_random)
    rows = RunFolder(tmp_path / "whole").metrics()
    step_seconds = np.median(np.diff([row["perf/seconds"] for row in rows]))
    run, chance = RunFolder(tmp_path / "killed"), random.Random(kills)

    for kill in range(kills):
        job = runs.start(tiny_shards, run.path, *settings, prepare=partial(never_finish, 6 * kills))
        # A random share of a step after a given step is logged, which is when it is saved.
        step = 5 * kill + chance.randint(1, 4)
        wait_until(lambda: len(run.metrics()) >= step or not job.alive)  # noqa: B023
        time.sleep(chance.random() * step_seconds)
        assert job.alive, job.output
        job.kill()
    result = runs.train(tiny_shards, run.path, *settings, prepare=runs.halt_at_random)

    assert "warning" not in result.output
    runs.assert_identical(run.path, tmp_path / "whole")


def test_a_run_keeps_its_last_checkpoints_and_its_facts(finished):
    assert [path.name[-2:] for path in RunFolder(finished).checkpoints()] == ["04", "05", "06"]
    facts = json.loads((finished / "run.json").read_text())
    assert (facts["status"], facts["step"], facts["data"]["source"]) == ("finished", 6, "generated")
    exported = runs.load_file(finished / "model" / "model.safetensors")
    saved = runs.last_tensors(finished)
    assert (exported["ends.head"] == saved["ema/ends.head"]).all()
    assert (exported["ends.head"] != saved["weights/ends.head"]).any()


def test_a_finished_run_is_left_as_it_is(tiny_shards, copy):
    before = contents(copy)

    assert "already finished" in runs.train(tiny_shards, copy).output
    assert contents(copy) == before


def test_another_model_or_other_data_is_refused_with_the_keys_that_differ(
    tiny_shards, copy, tmp_path
):
    before, other = contents(copy), tmp_path / "other"
    main(["shards", "--generate", "--size=4", "--count=9", "--test-count=3", f"--out={other}"])

    result = runs.start(
        other, copy, "model.hidden_size=32", "run.seed=1", "run.log_every=5"
    ).finish()

    assert result.status == 2 and result.output.count("error:") == 1
    for difference in ("model.hidden_size was 16, now 32", "run.seed was 0, now 1", "data.path"):
        assert difference in result.output
    assert "log_every" not in result.output and contents(copy) == before


def test_shards_that_have_moved_are_still_the_same_data(tiny_shards, copy, tmp_path):
    runs.train(shutil.copytree(tiny_shards, tmp_path / "moved"), copy, "train.max_steps=7")

    assert [row["step"] for row in runs.metrics(copy)] == [1, 2, 3, 4, 5, 6, 7]


def test_a_damaged_newest_checkpoint_is_named_and_the_one_before_is_used(
    tiny_shards, finished, copy
):
    tensors = RunFolder(copy).checkpoints()[-1] / "tensors.safetensors"
    tensors.write_bytes(tensors.read_bytes()[:-1] + b"\xff")

    output = runs.train(tiny_shards, copy).output

    assert "warning: checkpoint" in output and "step-00000006 is damaged" in output
    assert f"resuming from {copy}/checkpoints/step-00000005" in output
    runs.assert_identical(copy, finished)


@pytest.mark.parametrize(
    ("remove", "message"),
    [
        ("checkpoints/*/state.json", "every checkpoint"),
        ("checkpoints", "a trained run but no checkpoint"),
        ("[cr][hu]*", "would be overwritten"),  # checkpoints and run.json
    ],
)
def test_a_folder_that_cannot_be_resumed_is_not_trained_over(tiny_shards, copy, remove, message):
    for path in list(copy.glob(remove)):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    before = contents(copy)

    result = runs.start(tiny_shards, copy, ranks=1).finish()

    assert result.status == 2 and message in result.output
    assert contents(copy) == before


def test_a_second_job_is_kept_out_of_a_run_folder(tiny_shards, copy):
    with RunFolder(copy).locked():
        result = runs.start(tiny_shards, copy, "train.max_steps=9", ranks=1).finish()

    assert result.status == 2 and "another job" in result.output


def test_checkpoints_also_come_by_wall_time(tiny_shards, tmp_path):
    runs.train(tiny_shards, tmp_path, "run.checkpoint_minutes=1e-6", "train.max_steps=3")

    assert len(RunFolder(tmp_path).checkpoints()) == 3


def test_a_run_starts_from_a_models_weights_and_can_freeze_the_embedding(
    tiny_shards, finished, tmp_path
):
    settings = [f"run.init_from={finished}", "run.seed=5", "train.freeze_embedding_after=0"]
    runs.train(tiny_shards, tmp_path, *settings, "engine.zero_stage=2", "train.max_steps=2")

    start, end = runs.load_file(finished / "model/model.safetensors"), runs.last_tensors(tmp_path)
    for name in ("ends.embedding", "ends.prefix"):
        assert (end[f"weights/{name}"] == start[name]).all()
    assert 0 < np.abs(end["weights/ends.head"] - start["ends.head"]).max() < 0.01


def test_starting_from_another_network_names_the_settings_that_would_match(
    tiny_shards, finished, tmp_path
):
    settings = [f"run.init_from={finished}", "model.hidden_size=32", "model.activation=tanh"]

    result = runs.start(tiny_shards, tmp_path, *settings, ranks=1).finish()

    assert result.status == 2 and "add model.hidden_size=16 model.activation=silu" in result.output


def spoil_the_weights(rank):
    real = Trainer.step

    def step(trainer, *arguments):
        report = real(trainer, *arguments)
        trainer.ema.network.ends.head.zero_()  # every answer is then the padding token
        return report

    Trainer.step = step


@pytest.mark.parametrize(
    ("setting", "scored"),
    [
        ("eval.limit=20", {"limit": 20, "segments": 2}),
        ("eval.segments=1", {"limit": 11, "segments": 1}),
    ],
)
def test_the_best_model_is_scored_again_under_other_settings_and_outlasts_a_worse_one(
    tiny_shards, copy, setting, scored
):
    before, held = (copy / "best/model.safetensors").read_bytes(), read_notes(copy / "best")

    runs.train(tiny_shards, copy, setting, "train.max_steps=7", prepare=spoil_the_weights)

    assert (copy / "best/model.safetensors").read_bytes() == before
    expected = cmm_dist.evaluate(
        copy / "best", tiny_shards, split="validation", precision="fp32", **scored
    )
    notes = read_notes(copy / "best")
    assert notes["cell"] == expected["cell"] != held["cell"] and notes["step"] == held["step"]
    assert runs.metrics(copy)[-1]["eval/cell"] == 0
