"""What a busy controller, a newer Slurm, a bad driver and a site's NCCL do, on stand-ins."""

import logging
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import psutil
import pytest
import torch
import torch.distributed as dist

from cmm_dist.distributed import meeting, network, world
from cmm_dist.distributed.slurm import controller, step
from cmm_dist.errors import CmmError, TransientError, UserError
from cmm_dist.utils.log import log
from tests import runs

TIMEOUT = "error: Socket timed out on send/recv operation"
OLD_DRIVER = "The NVIDIA driver on your system is too old (found version 11040)."


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Puts a shell script on the PATH."""
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.chdir(tmp_path)

    def write(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    return write


@pytest.mark.parametrize(
    ("complaint", "failures", "tries"),
    [(TIMEOUT, 2, 3), (TIMEOUT, 9, 4), ("Invalid job id specified", 9, 1)],
)
def test_only_a_controller_that_does_not_answer_is_asked_again(
    program, tmp_path, monkeypatch, complaint, failures, tries
):
    monkeypatch.setattr(controller, "_PAUSES_S", (0, 0, 0))
    fail = f"{{ echo '{complaint}' >&2; exit 1; }}"
    program("scontrol", f"echo >> tries; [ $(wc -l < tries) -gt {failures} ] || {fail}")

    if tries > failures:
        controller.requeue()
    else:
        with pytest.raises(CmmError, match=complaint):
            controller.requeue()

    assert len((tmp_path / "tries").read_text()) == tries


def test_an_srun_that_the_controller_did_not_answer_is_a_fault(program, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_NODELIST", "n1")
    program("scontrol", "echo n1")
    program("srun", f"echo 'srun: {TIMEOUT}' >&2; exit 1")

    assert step.run_on_every_node(["check"], {}) == step.FAULT


@pytest.mark.parametrize(
    ("shown", "gpus"),
    [
        ("JOB_GRES=gpu:8 TresPerTask=gres:gpu:1", 8),
        ("JOB_GRES=gpu:2080:6,gpu:t4:2 TresPerTask=cpu=2,gres/gpu=2", 8),
        ("JOB_GRES=gpu:8 TresPerNode=gres/gpu:4 TresPerTask=cpu=2", 0),
    ],
)
def test_gpus_by_the_task_are_counted_in_each_releases_spelling(program, shown, gpus):
    program("scontrol", f"echo {shown}")

    assert controller.gpus_of_all_tasks() == gpus


def test_a_log_whose_path_has_spaces_is_found(program):
    lines = ["JobId=7 JobName=a run", "   StdErr=/my runs/lr=1 b/slurm-7.out", "   StdIn=/dev/null"]
    program("scontrol", "".join(f"echo '{line}'; " for line in lines))

    assert controller.log_file() == "/my runs/lr=1 b/slurm-7.out"


@pytest.fixture
def unusable(program, monkeypatch):
    """Makes this a machine with a GPU on which torch's CUDA fails with some words."""

    def plant(words, build="12.6", listed="GPU 0: Tesla V100"):
        def init():
            raise RuntimeError(words)

        program("nvidia-smi", f"echo '{listed}'")
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        monkeypatch.setattr(torch.version, "cuda", build)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
        monkeypatch.setattr(torch.cuda, "init", init)

    return plant


@pytest.mark.parametrize(
    ("words", "listed", "kind", "told"),
    [
        (OLD_DRIVER, "GPU 0: Tesla V100", UserError, "too old"),
        ("CUDA unknown error", "GPU 0: Tesla V100", TransientError, "unknown error"),
        ("", "NVML: Driver/library version mismatch", TransientError, "restarted"),
    ],
)
def test_gpus_that_torch_cannot_use_are_not_passed_over_unless_the_user_says_so(
    unusable, monkeypatch, words, listed, kind, told
):
    unusable(words, listed=listed)
    with pytest.raises(kind, match=f"{told}.*CUDA_VISIBLE_DEVICES=-1"):
        world._wants_cpu()

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "-1")
    assert world._wants_cpu()


def test_a_login_node_trains_on_its_cpus_and_so_does_a_cpu_build_with_a_warning(
    unusable, monkeypatch, caplog
):
    monkeypatch.setattr(log, "propagate", True)
    caplog.set_level(logging.WARNING, log.name)
    unusable("Found no NVIDIA driver", listed="No devices were found")
    assert world._wants_cpu() and not caplog.text

    unusable("", build=None)
    assert world._wants_cpu() and "GPUs stay idle" in caplog.text


def test_a_start_does_not_inherit_the_key_with_which_nccl_gave_up(monkeypatch):
    launchers = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    launchers.set("exception_dump", "1")
    environment = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(launchers.port), "RANK": "0"}
    for name, value in (environment | {"TORCHELASTIC_USE_AGENT_STORE": "True"}).items():
        monkeypatch.setenv(name, value)

    def start(rank):
        store = meeting.meet(rank, 2, {}, 60).store
        return launchers.check(["exception_dump"]), world._true_of_all(store, rank, 2, rank == 0)

    with ThreadPoolExecutor() as pool:
        assert list(pool.map(start, range(2))) == [(False, False)] * 2


def _tell_the_timeout_of_deepspeeds_group(file, _):
    from cmm_dist.distributed.zero import Engine

    def step(engine):
        backend = engine._engine.data_parallel_group._get_backend(torch.device("cpu"))
        file.write_text(str(backend.options._timeout.total_seconds()))
        os._exit(0)

    Engine.step = step


def test_the_group_that_sums_gradients_waits_as_long_as_ours(tiny_shards, tmp_path):
    probe = partial(_tell_the_timeout_of_deepspeeds_group, tmp_path / "timeout")

    runs.train(tiny_shards, tmp_path / "run", "engine.timeout_seconds=5000", ranks=1, prepare=probe)

    assert float((tmp_path / "timeout").read_text()) == 10_000


@pytest.mark.parametrize(
    ("file", "infiniband", "expected"),
    [
        (None, False, "=eth0"),
        (None, True, None),
        (".nccl.conf", False, None),
        ("site.conf", False, None),
    ],
)
def test_nccl_is_told_an_interface_only_where_nobody_knows_a_better_one(
    tmp_path, monkeypatch, file, infiniband, expected
):
    addresses = {"eth0": "10.0.0.1", "ib0": "10.1.0.1"}
    entries = {n: [SimpleNamespace(family=socket.AF_INET, address=a)] for n, a in addresses.items()}
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: entries)
    monkeypatch.setattr(psutil, "net_if_stats", lambda: {"ib0": SimpleNamespace(isup=infiniband)})
    monkeypatch.setattr(os, "environ", {"WORLD_SIZE": "2", "HOME": str(tmp_path)})
    monkeypatch.setattr(network, "_SITES_NCCL_FILE", tmp_path / "site.conf")
    (tmp_path / "site.conf").write_text("#NCCL_SOCKET_IFNAME=bond0\n")
    if file:
        (tmp_path / file).write_text("NCCL_DEBUG=WARN\nNCCL_SOCKET_IFNAME=bond0\n")

    network.choose_interface("nccl", "10.0.0.1", ["10.0.0.1"], network.has_infiniband())

    assert os.environ.get("NCCL_SOCKET_IFNAME") == expected
