"""What can go wrong in a run, and what the user then finds."""

import errno
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from functools import partial

import psutil
import pytest
import torch

from cmm_dist.objective import terms
from cmm_dist.storage import checkpoint
from cmm_dist.storage.model_folder import load_network, read_notes
from cmm_dist.storage.run_folder import RunFolder, verify_checkpoint
from cmm_dist.training import loop
from tests import runs
from tests.ranks import wait_until

ENDLESS = "train.max_steps=1e6"


def steps_saved(folder):
    checkpoints = RunFolder(folder).checkpoints()
    for path in checkpoints:
        verify_checkpoint(path)
    return [int(path.name.removeprefix("step-")) for path in checkpoints]


def assert_one_error(result, pattern):
    assert result.status != 0 and "Traceback" not in result.output, result.output
    (message,) = re.findall("^error: .*", result.output, re.MULTILINE)
    assert re.search(pattern, message), message


@contextmanager
def launched(shards, folder):
    """`cmm train --ranks 2` as a user starts it, once it has taken a step."""
    arguments = runs.train_arguments(shards, folder, ENDLESS)
    command = [sys.executable, "-m", "cmm_dist", "train", "--ranks", "2", *arguments]
    ranks = []
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as job:
        try:
            wait_until(lambda: RunFolder(folder).metrics() or job.poll() is not None)
            ranks = psutil.Process(job.pid).children()
            assert len(ranks) == 2
            yield job, ranks
        finally:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)


def test_ctrl_c_saves_and_says_how_to_resume(tiny_shards, tmp_path):
    with launched(tiny_shards, tmp_path) as (job, _):
        os.killpg(job.pid, signal.SIGINT)  # a terminal signals the whole group
        _, output = job.communicate(timeout=120)

    assert job.returncode == 130 and "Traceback" not in output
    assert "To resume, run the same command again" in output
    assert steps_saved(tmp_path) == [runs.metrics(tmp_path)[-1]["step"]]


def test_when_one_rank_dies_the_launcher_ends_the_other(tiny_shards, tmp_path):
    with launched(tiny_shards, tmp_path) as (job, ranks):
        ranks[1].kill()
        _, output = job.communicate(timeout=120)
        assert not any(rank.is_running() for rank in ranks)

    assert job.returncode == 1 and "rank 1 was killed by SIGKILL" in output


def test_sigterm_to_one_rank_makes_all_save_the_same_step(tiny_shards, tmp_path):
    job = runs.start(tiny_shards, tmp_path, ENDLESS)
    wait_until(RunFolder(tmp_path).metrics)

    job.processes[1].terminate()
    for process in job.processes:
        process.join(120)

    assert [process.exitcode for process in job.processes] == [0, 143]
    assert steps_saved(tmp_path) == [runs.metrics(tmp_path)[-1]["step"]]
    assert RunFolder(tmp_path).facts()["status"] == "stopped"


@pytest.mark.parametrize(
    ("fault", "message"),
    [(signal.SIGKILL, "lost contact with another rank"), (signal.SIGSTOP, "no progress for 4 s")],
)
def test_with_no_launcher_a_rank_leaves_when_its_peer_dies_or_hangs(
    tiny_shards, tmp_path, fault, message
):
    job = runs.start(tiny_shards, tmp_path, ENDLESS, "engine.timeout_seconds=4")
    wait_until(RunFolder(tmp_path).metrics)

    os.kill(job.processes[1].pid, fault)
    job.processes[0].join(120)
    status = job.processes[0].exitcode
    job.kill()

    assert status == 1 and message in job.output and "Traceback" not in job.output


def fail_in_third_save(how, rank):
    real, written = checkpoint.write_atomically, []

    def write(path, content):
        written.append(path)
        if len(written) == 8:  # three files a checkpoint
            path.write_bytes(content[:10])
            if how == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(path, content)

    checkpoint.write_atomically = write


@pytest.mark.parametrize("how", ["kill", "full disk"])
def test_a_save_that_breaks_off_leaves_the_earlier_checkpoints_whole(tiny_shards, tmp_path, how):
    plant = partial(fail_in_third_save, how)
    result = runs.start(tiny_shards, tmp_path, "run.checkpoint_every=1", prepare=plant).finish()

    if how == "full disk":
        assert_one_error(result, "No space left on device. Earlier checkpoints are whole")
    assert result.status and steps_saved(tmp_path) == [1, 2]
    assert load_network(tmp_path).task.size == 4
    assert "step-00000002" in runs.train(tiny_shards, tmp_path).output
    assert [row["step"] for row in runs.metrics(tmp_path)] == [1, 2, 3, 4, 5, 6]


def break_equilibrium_after_two_steps(how, rank):
    real, calls = terms.equilibrium, []

    def equilibrium(*arguments):
        calls.append(None)
        loss = real(*arguments)
        if rank == 1 and len(calls) > 6:  # three segments a step
            if how == "memory":
                terms.equilibrium = real  # the advice comes from a dry run of it
                raise torch.OutOfMemoryError("CUDA out of memory.")
            return loss * (torch.nan if how == "nan" else 1e15)
        return loss

    terms.equilibrium = equilibrium


@pytest.mark.parametrize(
    ("how", "precision", "message"),
    [
        ("nan", "fp32", "diverged after step 2: the loss is NaN or infinite in equil_z"),
        ("huge", "fp16", "loss scale collapsed after step 2: .* equil_z"),
    ],
)
def test_a_run_that_stays_broken_stops_and_names_the_term(
    tiny_shards, tmp_path, how, precision, message
):
    settings = [f"engine.precision={precision}", "engine.loss_scale.initial=8"]
    settings += ["engine.max_bad_steps=3", "run.checkpoint_every=1", "loss.terms.equil_x=0"]
    plant = partial(break_equilibrium_after_two_steps, how)

    result = runs.start(tiny_shards, tmp_path, *settings, prepare=plant).finish()

    assert_one_error(result, f"{message}.*last good checkpoint is .*step-00000002")
    assert steps_saved(tmp_path) == [1, 2]
    assert RunFolder(tmp_path).facts()["status"] == "failed"


def test_out_of_memory_on_any_rank_names_settings_that_need_less(tiny_shards, tmp_path):
    plant = partial(break_equilibrium_after_two_steps, "memory")

    result = runs.start(tiny_shards, tmp_path, "train.batch_size=64", prepare=plant).finish()

    assert_one_error(result, "rank 1 .*out of GPU memory.*Add engine.activation_checkpointing=true")


def test_an_altered_shard_stops_training_before_it_starts(tiny_shards, tmp_path):
    shard = shutil.copytree(tiny_shards, tmp_path / "shards") / "train-000000.tar"
    shard.write_bytes(shard.read_bytes()[:-512])

    result = runs.start(shard.parent, tmp_path / "run").finish()

    assert_one_error(result, "train-000000.tar")
    assert result.status == 2 and not (tmp_path / "run").exists()


def peak_at_second_evaluation(rank):
    real, scores = loop.evaluate, iter([0.2, 0.9, 0.5])

    def evaluate(*arguments):
        evaluation = real(*arguments)
        return evaluation._replace(metrics=evaluation.metrics | {"exact": next(scores)})

    loop.evaluate = evaluate


def test_the_best_model_is_kept_when_a_run_ends_worse_than_its_peak(tiny_shards, tmp_path):
    settings = ["run.eval_every=2", "run.checkpoint_every=2"]
    runs.train(tiny_shards, tmp_path, *settings, ranks=1, prepare=peak_at_second_evaluation)

    assert (read_notes(tmp_path / "best")["step"], read_notes(tmp_path / "model")["step"]) == (4, 6)
    at_peak = runs.load_file(tmp_path / "checkpoints/step-00000004/tensors.safetensors")
    best = runs.load_file(tmp_path / "best/model.safetensors")
    assert (best["ends.head"] == at_peak["ema/ends.head"]).all()
