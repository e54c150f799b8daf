"""The trial at start-up, and what all ranks do when it fails on one. On real ranks."""

import os
from functools import partial
from types import SimpleNamespace

import pytest
import torch

from cmm_dist.model import compiling, hardware
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.training.entry import keep_compiled_code
from tests import runs

SHORT = ["train.max_steps=2", "eval.limit=0"]


def crashing(graph, inputs, **_):
    raise RuntimeError("ptxas died\nwith signal 11")


def wrong_gradient(function):
    def call(*args):
        result = function(*args)
        return 2 * result - result.detach()

    return call


def break_rank_1(fault, rank):
    """Rank 0 compiles with a backend that runs the traced graph as it is, which is quick."""
    hardware._LEAST_WORK_A_SEGMENT, hardware._WORK_TO_REPAY_COMPILING["cpu"] = 0, 0
    sound = partial(compiling.torch_compiled, backend=lambda graph, inputs, **_: graph)
    broken = {
        "crash": partial(compiling.torch_compiled, backend=crashing),
        "gradient": wrong_gradient,
        "no compiler": sound,
    }
    compiling._compiler.set(broken[fault] if rank else sound)
    if rank and fault == "no compiler":
        os.environ["CXX"] = "no-such-compiler"


@pytest.fixture(scope="module")
def uncompiled(tiny_shards, tmp_path_factory):
    folder = tmp_path_factory.mktemp("uncompiled")
    runs.train(tiny_shards, folder, *SHORT, "engine.compile=false")
    return folder


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("crash", "ptxas died with signal 11"),
        ("no compiler", "no compiler (no-such-compiler)"),
        pytest.param("gradient", "gradient differs", marks=pytest.mark.slow),
    ],
)
def test_when_one_rank_cannot_compile_all_go_on_uncompiled(
    tiny_shards, tmp_path, uncompiled, fault, cause
):
    result = runs.train(tiny_shards, tmp_path, *SHORT, prepare=partial(break_rank_1, fault))

    assert f"rank 1 on {os.uname().nodename}" in result.output and cause in result.output
    assert RunFolder(tmp_path).facts()["compile"] is False
    assert runs.metrics(tmp_path) == runs.metrics(uncompiled)


@pytest.mark.parametrize("fault", ["no compiler", pytest.param("crash", marks=pytest.mark.slow)])
def test_when_compiling_was_asked_for_it_is_an_error(tiny_shards, tmp_path, fault):
    plant = partial(break_rank_1, fault)

    result = runs.start(tiny_shards, tmp_path, "engine.compile=true", prepare=plant).finish()

    assert result.status == 2 and "Traceback" not in result.output
    assert "error: cannot compile: rank 1 on" in result.output


def test_nodes_that_share_a_home_have_a_cache_each(tmp_path, monkeypatch):
    caches = set()
    for node in ("n1", "n2", "n1"):
        monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
        monkeypatch.setattr(os, "uname", partial(SimpleNamespace, nodename=node))
        keep_compiled_code()
        caches.add(os.environ["TORCHINDUCTOR_CACHE_DIR"])

    assert len(caches) == 2 and all(cache.startswith(str(tmp_path)) for cache in caches)


def test_fp32_states_are_carried_stored_and_resumed_in_fp32(tiny_shards, tmp_path):
    settings = ["engine.precision=bf16", "engine.fp32_states=true", "eval.limit=0"]
    train = partial(runs.train, tiny_shards, ranks=1)
    train(tmp_path / "whole", *settings, "train.max_steps=2")
    for steps in (1, 2):
        train(tmp_path / "parts", *settings, f"train.max_steps={steps}")

    whole, parts = (runs.last_tensors(tmp_path / name)["carry/z_h"] for name in ("whole", "parts"))

    z_h = torch.from_numpy(whole)
    assert (whole == parts).all() and not z_h.bfloat16().float().equal(z_h)
