"""slurm/cmm.sbatch under a real slurmctld with two slurmd nodes."""

import json
import os
import shlex
import shutil
import sys
import time

import pytest

import cmm_dist
from cmm_dist.storage.run_folder import RunFolder
from tests import runs
from tests.distributed.hosts import furnish, slow_down
from tests.distributed.slurm import ROOT

ENDLESS = ("train.max_steps=1000000", "train.epochs=1000000")


def submit(cluster, folder, shards, *overrides, flags=("-N2",)):
    return cluster.submit(folder, flags, runs.train_arguments(shards, "run", *overrides))


def wait_for_a_step(job, run):
    job.wait_for(lambda: run.metrics())


def planted(folder, batch="pass", node="pass", launcher="pass"):
    """An environment in which these statements run first in the job's own processes."""
    modules = {"slurm-job": batch, "cmm_dist.distributed.slurm.step": node}
    modules["accelerate.commands.launch"] = launcher
    lines = [f"if {name!r} in sys.orig_argv: {statement}" for name, statement in modules.items()]
    (folder / "sitecustomize.py").write_text("\n".join(["import os, sys", *lines]))
    return {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}


def saved_step(run):
    assert run.facts()["status"] == "stopped"
    assert run.checkpoints()[-1] == run.checkpoint_path(run.facts()["step"])
    return run.facts()["step"]


def test_a_signalled_job_requeues_and_ends_with_the_weights_of_an_unbroken_run(
    cluster, tiny_shards, tmp_path
):
    length, run = "train.max_steps=20", RunFolder(tmp_path / "run")
    job = submit(cluster, tmp_path, tiny_shards, length)
    wait_for_a_step(job, run)
    # The ranks stand still until the request is there, so that no machine is too fast for this.
    held = cluster.ranks()[1]
    held.suspend()
    cluster.run("scancel", "--batch", "--signal=USR1", job.name)
    job.wait_for(lambda: list(run.path.glob(".slurm/*.stop")))
    time.sleep(2)  # a rank looks for the file once a second
    held.resume()
    job.start_again_soon()
    runs.train(tiny_shards, tmp_path / "unbroken", length)

    assert job.end() == ("COMPLETED", 1), job.log
    assert run.facts()["world_size"] == 2
    runs.assert_identical(run.path, tmp_path / "unbroken")
    first, second = job.log.split("start 2")
    assert "saved step" in first and "resuming from" in second
    assert not [line for line in job.log.splitlines() if line.startswith(("warning:", "error:"))]
    assert not (run.path / ".slurm").exists() and job["Comment"] == "cmm-began-on:n1"


def test_a_mistake_in_the_arguments_fails_the_job_once_with_its_cause(cluster, tmp_path):
    job = cluster.submit(tmp_path, ["-N2"], ["optim.rl=1"])
    assert job.end() == ("FAILED", 0)
    assert job["ExitCode"] == "2:0"
    assert "unknown setting optim.rl" in job.log and "Traceback" not in job.log


def test_without_arguments_the_job_is_sudoku_512_in_the_venv_of_a_parent_folder(cluster, tmp_path):
    programs, below = tmp_path / ".venv" / "bin", tmp_path / "a folder"
    programs.mkdir(parents=True)
    below.mkdir()
    for name in ("python", "cmm"):
        (programs / name).write_text(f'#!/bin/sh\necho from .venv\nexec {sys.executable} "$@"\n')
        (programs / name).chmod(0o755)
    job = cluster.submit(below)
    assert job.end() == ("FAILED", 0)
    assert "from .venv" in job.log and "--config configs/sudoku_512.yaml" in job.log
    assert "data/sudoku" in job.log.splitlines()[-1]


def test_a_python_without_the_project_is_named(cluster, tmp_path):
    job = cluster.submit(tmp_path, env={"CMM_PYTHON": "/bin/false"})
    assert job.end() == ("FAILED", 0)
    assert "/bin/false" in job.log and "make setup" in job.log


@pytest.mark.slow
def test_a_cancelled_job_saves_and_is_not_requeued(cluster, tiny_shards, tmp_path):
    job, run = submit(cluster, tmp_path, tiny_shards, *ENDLESS), RunFolder(tmp_path / "run")
    wait_for_a_step(job, run)
    cluster.run("scancel", job.name)
    assert job.end() == ("CANCELLED", 0)
    assert saved_step(run) and "is not requeued" in job.log


@pytest.mark.slow
@pytest.mark.parametrize("partition", ["main", "grace", "cancel"])
def test_a_pre_empted_job_saves_and_waits_in_the_queue(cluster, tiny_shards, tmp_path, partition):
    job = submit(cluster, tmp_path, tiny_shards, *ENDLESS, flags=["-N2", f"-p{partition}"])
    wait_for_a_step(job, run := RunFolder(tmp_path / "run"))
    cluster.run("sbatch", "-purgent", "-N2", "--exclusive", "--wrap=sleep 600", cwd=tmp_path)
    job.wait_for(lambda: job["JobState"] == "PENDING")
    assert job["Restarts"] == "1"
    assert saved_step(run) == run.metrics()[-1]["step"]


@pytest.mark.slow
def test_slurm_itself_warns_the_job_before_its_time_limit(cluster, tiny_shards, tmp_path):
    job = submit(cluster, tmp_path, tiny_shards, *ENDLESS, flags=["--time=3"])
    job.wait_for(lambda: "requeueing the job" in job.log)
    assert saved_step(RunFolder(tmp_path / "run"))
    job.wait_for(lambda: job["Restarts"] == "1")


@pytest.mark.slow
def test_a_rank_that_dies_on_the_second_node_requeues_the_job_with_the_cause(
    cluster, tiny_shards, tmp_path
):
    job = submit(cluster, tmp_path, tiny_shards, *ENDLESS)
    wait_for_a_step(job, RunFolder(tmp_path / "run"))
    cluster.ranks()[1].kill()
    job.wait_for(lambda: job["Restarts"] == "1")
    assert "SIGKILL" in job.log and "n2: task 1" in job.log and "fault 1 of 10" in job.log


@pytest.mark.slow
def test_an_error_that_would_recur_on_one_node_fails_the_job_at_once(cluster, tiny_shards):
    first, second = cluster.hosts
    furnish([first], tiny_shards)
    furnish([second], tiny_shards, "optim.lr=0.1")
    job = cluster.submit(first.home, ["-N2"], ["--config", "run.yaml"])
    assert job.end() == ("FAILED", 0), job.log
    assert "on host2, optim.lr is 0.1, not 0.001" in job.log


@pytest.mark.slow
def test_three_nodes_lose_a_link_and_then_a_node_and_end_on_two_as_an_unbroken_run(
    three_node_cluster, tiny_shards, tmp_path
):
    cluster, hosts = three_node_cluster, three_node_cluster.hosts
    settings = ("train.max_steps=12", "run.checkpoint_every=2", "engine.timeout_seconds=20")
    furnish(hosts, tiny_shards, *settings)
    slow_down(hosts)
    job = cluster.submit(hosts[0].home, ["-N2-3"], ["--config", "run.yaml"])
    run = RunFolder(hosts[0].folder / "run")

    job.wait_for(run.checkpoints)
    hosts[1].plug(False)
    job.wait_for(lambda: not cluster.ranks())
    hosts[1].plug(True)
    before = run.checkpoints()[-1]
    job.wait_for(lambda: run.checkpoints()[-1] != before)
    assert run.facts()["world_size"] == 3
    hosts[2].plug(False)
    cluster.power_off(hosts[2])

    assert job.end()[0] == "COMPLETED", job.log
    assert run.facts()["world_size"] == 2 and job.log.count("resuming from") == 2
    assert not (hosts[1].folder / "run").exists()
    runs.train(tiny_shards, tmp_path / "unbroken", *settings, ranks=3)
    runs.assert_close(run.path, tmp_path / "unbroken")


def test_an_error_that_would_recur_is_not_hidden_by_a_task_that_was_killed(
    cluster, tiny_shards, tmp_path
):
    env = planted(
        tmp_path,
        node="os.environ['SLURM_NODEID'] == '1' and os.kill(os.getpid(), 9)",
        launcher="import cmm_dist.distributed.failure as f; "
        "f.Failure('', 1, True).leave(); os._exit(1)",
    )
    job = cluster.submit(tmp_path, ["-N2"], runs.train_arguments(tiny_shards, "run"), env)
    assert job.end() == ("FAILED", 0), job.log
    assert "task 1: Killed" in job.log and "n1: this error would recur" in job.log
    assert "cmm-task-status" not in job.log
    assert (tmp_path / f"run/logs/slurm-{job.name}.log").read_text() == job.log


@pytest.mark.slow
def test_nodes_with_unequal_numbers_of_ranks_make_one_world(cluster, tiny_shards, tmp_path):
    env = planted(
        tmp_path, node="os.environ['CMM_CPU_RANKS'] = '21'[int(os.environ['SLURM_NODEID'])]"
    )
    arguments = runs.train_arguments(tiny_shards, "run", "train.max_steps=2")
    job = cluster.submit(tmp_path, ["-N2"], arguments, env)
    assert job.end() == ("COMPLETED", 0), job.log
    assert RunFolder(tmp_path / "run").facts()["world_size"] == 3


def test_a_job_that_comes_back_on_a_node_without_its_folder_does_not_begin_anew(
    cluster, tiny_shards, tmp_path
):
    job = submit(cluster, tmp_path, tiny_shards, flags=["-wn2", "--comment=mine cmm-began-on:n1"])
    assert job.end() == ("FAILED", 0)
    assert "began on n1, and its first node now, n2, has no run" in job.log


@pytest.mark.slow
def test_an_evaluation_that_is_warned_of_its_time_limit_requeues_and_scores_as_one_rank(
    cluster, tiny_shards
):
    first, options = cluster.hosts[0], {"batch_size": 1, "segments": 200, "precision": "fp32"}
    shards = shutil.copytree(tiny_shards, first.folder / "puzzles")
    runs.train(shards, first.folder / "model", "train.max_steps=1", ranks=1)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    job = cluster.submit(first.home, ["-N2"], ["eval", "model", "puzzles", "--json", *flags])
    journals = first.folder / "cache/cmm-dist/evaluations"
    job.wait_for(lambda: list(journals.glob("*.jsonl")))
    (held := cluster.ranks()[1]).suspend()
    cluster.run("scancel", "--batch", "--signal=USR1", job.name)
    job.wait_for(lambda: list(journals.glob(".slurm/*.stop")))
    held.resume()

    assert job.end() == ("COMPLETED", 1), job.log
    assert "going on with the evaluation" in job.log and not list(journals.iterdir())
    report = json.loads(next(line for line in job.log.splitlines() if line.startswith("{")))
    alone = cmm_dist.evaluate(first.folder / "model", shards, **options)
    assert report["scores"] == json.loads(json.dumps(alone["scores"]))


@pytest.mark.slow
def test_each_array_task_takes_its_line_and_requeues_alone(cluster, tiny_shards, tmp_path):
    lines = [runs.train_arguments(tiny_shards, f"run {task}", *ENDLESS) for task in range(2)]
    (tmp_path / "lines").write_text("".join(shlex.join(words) + "\n" for words in lines))
    array = cluster.submit(tmp_path, ["--array=0-1"], env={"CMM_ARGS_FILE": "lines"})
    first, last = array.task(0), array.task(1)  # the last has the array's own job number
    wait_for_a_step(first, RunFolder(tmp_path / "run 0"))
    wait_for_a_step(last, RunFolder(tmp_path / "run 1"))
    cluster.run("scancel", "--batch", "--signal=USR1", last.name)
    last.wait_for(lambda: "start 2" in last.log)
    assert "saved step" in last.log
    assert (first["JobState"], first["Restarts"]) == ("RUNNING", "0")


@pytest.mark.slow
def test_the_cluster_check_runs_through_the_same_script(cluster, tmp_path):
    job = cluster.submit(tmp_path, ["-N2"], ["check"])
    assert job.end() == ("COMPLETED", 0), job.log
    assert sum(line.startswith("ok ") for line in job.log.splitlines()) == 6
    assert "1 x CPU, fp32 on host2" in job.log.replace("bf16", "fp32")


def test_a_job_that_asked_for_no_gpu_gets_one_where_there_are_some(
    gpu_cluster, tiny_shards, tmp_path
):
    env = planted(tmp_path, launcher="os._exit(0)")
    job = gpu_cluster.submit(tmp_path, [], runs.train_arguments(tiny_shards, "run"), env)
    job.wait_for(lambda: "gpu:1" in job.cluster.run("squeue", "-h", "-o%b"))
    job.start_again_soon()
    job.wait_for(lambda: "ranks 1, GPUs 1" in job.log)
    assert job["Restarts"] == "1"


def test_every_node_starts_a_rank_for_each_of_its_gpus(gpu_cluster, tiny_shards, tmp_path):
    # As from Slurm 23.11, which tells of --gpus-per-task in another variable.
    newer = "os.environ.pop('SLURM_GPUS_PER_TASK', None)"
    alone = "import cmm_dist.distributed.network as n; n.reach = lambda *_: None"
    env = planted(tmp_path, batch=newer, node=alone, launcher="os._exit(0)")
    arguments = runs.train_arguments(tiny_shards, "run")
    expected = {
        "--gres=gpu:2 -c2": (2, 2),
        "--ntasks-per-node=2 --gpus-per-task=1": (2, 2),
        "--ntasks=3 --gpus-per-task=1": (2, 1),
    }
    jobs = [gpu_cluster.submit(tmp_path, ["-N2", *f.split()], arguments, env) for f in expected]
    for job, counts in zip(jobs, expected.values(), strict=True):
        job.end()
        for node, n in enumerate(counts, 1):
            assert f"n{node}: ranks {n}, GPUs {n}, CPUs {n}" in job.log, job.log
