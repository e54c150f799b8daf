"""`cmm check` passes on a sound machine, and names each fault that is planted in it."""

import fcntl
import os
import re
from functools import partial

import pytest

from cmm_dist.cli import main
from tests import runs
from tests.ranks import Job


def check(folder, prepare=None, words=("engine.compile=false",), **options):
    result = Job(["check", "--dir", folder, *words], 2, prepare, **options).finish()
    verdicts = ("ok ", "warn ", "FAILED ")
    lines = [line for line in result.output.splitlines() if line.startswith(verdicts)]
    return result.status, lines


def failures(lines):
    assert len(lines) == 5
    return "\n".join(line for line in lines if line.startswith("FAILED"))


def test_a_sound_machine_passes_and_nothing_is_left_behind(tmp_path):
    status, lines = check(tmp_path)
    assert (status, failures(lines)) == (0, "")
    assert "2 x CPU" in lines[0] and "Gbit/s" in lines[1]
    assert not list(tmp_path.iterdir())


def _locks_that_hold_nobody_back_and_sums_that_are_wrong(rank):
    import torch
    import torch.distributed as dist

    real = dist.all_reduce

    def all_reduce(tensor, *args, **options):
        result = real(tensor, *args, **options)
        if rank == 1 and tensor.numel() == 2**16 and tensor.dtype == torch.float64:
            tensor[5] = 0
        return result

    from cmm_dist.model import layers

    def silu(x):
        return torch.nn.functional.silu(x) * (2 if rank == 1 and x.dtype == torch.float16 else 1)

    layers.ACTIVATIONS["silu"] = silu
    fcntl.flock, dist.all_reduce = lambda *_: None, all_reduce


def test_every_fault_is_named_with_its_rank_and_fails_the_check(tmp_path):
    status, lines = check(tmp_path, _locks_that_hold_nobody_back_and_sums_that_are_wrong)
    assert status == 1
    assert f"rank 1 on {os.uname().nodename} got a wrong sum of torch.float64" in failures(lines)
    assert "was given a lock that rank 1 holds" in failures(lines)
    assert "on rank 1, fp16 differs from fp32" in failures(lines)


def _a_disk_of_its_own_and_an_optimizer_that_does_nothing(folder, rank):
    from pathlib import Path

    from cmm_dist.distributed.zero import Engine
    from cmm_dist.tools.check import machines as check

    check._VISIBLE_WITHIN_S, real = 0, Path.exists
    Engine.step = Engine.discard_gradients = lambda self: self._overflow.zero_()
    if rank == 1:
        Path.exists = lambda path: folder not in path.parents and real(path)


def test_a_folder_that_is_not_shared_is_told_and_a_step_that_moves_nothing_fails(tmp_path):
    fault = partial(_a_disk_of_its_own_and_an_optimizer_that_does_nothing, tmp_path)
    status, lines = check(tmp_path, fault)
    assert status == 1
    assert lines[2].startswith("ok ") and f"{tmp_path}: not shared: 1 of 2 ranks" in lines[2]
    assert "left the weights unchanged" in failures(lines)


def test_a_missing_folder_is_a_mistake(tmp_path, capsys):
    assert main(["check", "--dir", str(tmp_path / "runs")]) == 2
    assert "is not a folder" in capsys.readouterr().err


def test_a_preset_is_measured_beside_its_plan_and_no_compiler_is_a_warning(tmp_path):
    words = ["--config=demo", f"data.path={tmp_path / 'sudoku'}", *runs.TINY, "model.layers=1"]

    status, lines = check(tmp_path, words=words, environment={"CXX": "no-such-compiler"})

    assert status == 0 and re.match(r"warn +compile .*no-such-compiler", lines[5])
    pattern = (
        r"preset +9x9 Sudoku, fp32, not compiled: (\S+) sample-seg.*plan gives \S+ on 2 x V100"
    )
    assert float(re.search(pattern, lines[6])[1].replace(",", "")) > 0


def _as_on_gpus_that_the_plan_does_not_know(rank):
    from cmm_dist.tools.check import machines as check
    from cmm_dist.tools.plan import gpus

    load = check.load_config
    small = [*runs.TINY, "model.layers=1", "data.path=nowhere"]
    check.load_config = lambda name, words: load(name, [*words, *small])
    check._is_on_gpus, gpus.describe_device = lambda _: True, lambda _: "NVIDIA L40S"


def test_on_gpus_it_ends_with_the_papers_preset_beside_a_plan_for_that_gpu(tmp_path):
    words = ["check", "--dir", tmp_path, "engine.compile=false"]

    result = Job(words, 1, _as_on_gpus_that_the_plan_does_not_know).finish()

    pattern = r"ok +preset +sudoku_512: .* sample-segments/s.* on 1 x NVIDIA L40S \(measured at"
    assert result.status == 0 and re.search(pattern, result.output), result.output


@pytest.mark.slow
def test_compilation_is_tried_and_fails_the_check_only_if_it_is_asked_for(tmp_path):
    assert re.match("ok +compile", check(tmp_path, words=[])[1][5])

    status, lines = check(tmp_path, words=["engine.compile=true"], environment={"CXX": "false"})

    assert status == 1 and re.match("FAILED +compile +rank 0", lines[5])


def test_settings_without_a_preset_are_a_mistake(capsys):
    assert main(["check", "train.batch_size=4"]) == 2
    assert "name one with --config" in capsys.readouterr().err
