import json
import os
import signal
import subprocess
import sys

import pytest

from cmm_dist.cli import main
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tools.sweep.expand import expand
from cmm_dist.tools.sweep.local import share_of_machine
from tests import runs
from tests.distributed.slurm import Cluster, why_no_cluster
from tests.handmade import row, write_run
from tests.ranks import wait_until


def test_it_skips_the_finished_resumes_the_unfinished_and_outlives_a_failure(
    sweep_file, tiny_shards, tmp_path, capsys
):
    lines = f"""
variants:
  done: {{optim.lr: 0.5}}
  broken: {{run.init_from: {tmp_path}/out/never}}
  begun:
"""
    done, _, begun = expand(path := sweep_file(lines)).jobs
    write_run(done.config, [row(6)])
    runs.train(tiny_shards, begun.run.path, "train.max_steps=2", ranks=1)

    assert main(["sweep", str(path), "--json"]) == 1
    results = [variant["runs"][0] for variant in json.loads(capsys.readouterr().out)["variants"]]
    assert [result["status"] for result in results] == ["finished", "failed", "finished"]
    assert "never does not exist" in results[1]["error"]
    assert not done.log_file.exists()
    assert "resuming from" in begun.log_file.read_text()
    assert [logged["step"] for logged in begun.run.metrics()] == [1, 2, 3, 4, 5, 6]

    # A finished run is never passed off as one with other settings.
    for changes, message in (
        ({"optim.weight_decay": 0.7}, "optim.weight_decay was 0.1, now 0.7"),
        ({"train.max_steps": 4}, "has taken 6 steps"),
    ):
        assert main(["sweep", str(sweep_file("variants: {begun: }", **changes))]) == 2
        assert message in capsys.readouterr().err


def test_runs_side_by_side_get_gpus_of_their_own():
    shares = [share_of_machine(seat, 2, 2, ["4", "5", "6", "7"]) for seat in (0, 1)]
    assert [share["CUDA_VISIBLE_DEVICES"] for share in shares] == ["4,5", "6,7"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--jobs", "0"], "1 or more"),
        (["--slurm", "--array=0-3"], "sets --array itself"),
        (["--slurm", "--export", "NONE"], "--export=ALL"),
        (["--ranks", "2", "--slurm"], "leave out --ranks"),
        (["--ranks", "8"], "batch_size"),
    ],
)
def test_flags_that_cannot_work_are_refused(sweep_file, capsys, flags, message):
    assert main(["sweep", str(sweep_file("")), *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_signal_saves_the_runs_under_way_and_starts_no_more(sweep_file, tmp_path):
    path = sweep_file("seeds: [0, 1, 2]", **{"train.max_steps": 10**6})
    folders = [RunFolder(tmp_path / f"out/base/seed-{seed}") for seed in range(3)]
    command = [sys.executable, "-m", "cmm_dist", "sweep", path, "--jobs", "2", "--ranks", "2"]
    with subprocess.Popen(command) as sweep:
        try:
            wait_until(lambda: all(run.metrics() for run in folders[:2]))
        finally:
            sweep.terminate()
    assert sweep.returncode == 128 + signal.SIGTERM
    for run in folders[:2]:
        assert (run.facts()["status"], run.facts()["world_size"]) == ("stopped", 2)
        assert run.checkpoints()
    assert not folders[2].is_run()


@pytest.mark.slow
def test_a_real_slurm_array_trains_the_runs_that_are_left(sweep_file, tmp_path, tmp_path_factory):
    if reason := why_no_cluster():
        pytest.skip(reason)
    path = sweep_file("seeds: [0, 1, 2]")
    path.write_text(path.read_text().replace(str(tmp_path / "out"), "it's out"))
    (tmp_path / "work").mkdir()
    first = expand(path).jobs[0].config
    place = {"dir": str(tmp_path / "work" / first.run.dir)}
    write_run(first.model_copy(update={"run": first.run.model_copy(update=place)}), [row(6)])

    with Cluster(tmp_path_factory.mktemp("slurm")) as cluster:

        def sweep(*flags):
            command = [sys.executable, "-m", "cmm_dist", "sweep", path, *flags]
            return cluster.run(*command, cwd=tmp_path / "work", env={"PATH": search_path})

        # Without our environment on PATH: the jobs must find the install by themselves.
        search_path = os.defpath + ":/usr/sbin:/sbin"
        array = sweep("--jobs", "1", "--slurm", "--time=17", "-J", "mine").strip()
        shown = cluster.run("scontrol", "show", "job", array)
        for expected in ("TimeLimit=00:17:00", "JobName=mine", "ArrayTaskThrottle=1"):
            assert expected in shown
        cluster.wait(lambda: not cluster.run("squeue", "-h"))
        logs = [log.read_text() for log in (tmp_path / "work/it's out/slurm").glob("*.out")]
        (variant,) = json.loads(sweep("--json", "--slurm"))["variants"]
    assert len(logs) == 2
    assert variant["finished"] == 3, logs
