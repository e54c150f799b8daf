"""A tiny CMM that has every part of the method, and ways to train it and read the result."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.numpy import load_file

from cmm_dist import plugins
from cmm_dist.model.network import Network
from cmm_dist.storage.run_folder import RunFolder
from tests.ranks import Job

TINY = [
    "model.hidden_size=16",
    "model.h_cycles=2",
    "model.l_cycles=1",  # an untrained recursion is chaotic: a deep one magnifies any rounding
    "model.noise.sigma=0.05",
    "act.max_segments=3",
    "act.exploration=0.5",
    "train.batch_size=7",
    "train.segments_per_batch=2",
    "train.segments_per_step=3",
    "train.max_steps=6",
    "loss.repulsion_group=null",
    "loss.aux_stride=2",
    "loss.balance.every=1",
    "loss.balance.cap=0.1",  # low enough for the weights to move within six steps
    "optim.warmup_steps=2",
    "optim.lr=1e-3",
    "optim.schedule=constant",  # tests stop a run with max_steps, which would bend a cosine
    "optim.eps=1e-8",
    "engine.precision=fp32",
    "run.log_every=1",
    "eval.limit=11",
    "eval.segments=2",
]


# What the presets use and TINY turns off, and the settings that are not the paper's.
OURS = [
    "loss.repulsion_group=4",
    "loss.aux_stride=3",
    "loss.balance.every=2",
    "loss.terms.return_z=1",
    "model.euler_step=0.7",
]
# The shipped models' recipes. The second needs mazes.
LEAN = ["--config=sudoku_lean", "solve.h_cycles=3", "engine.compile=false"]
_EASED = [*LEAN[1:], "train.extra_clues=5", "eval.extra_clues=2"]
LAPTOP = ["--config=sudoku_laptop", *_EASED, "train.warmup_clues=9", "train.warmup_clue_steps=4"]
LEARNED_GROUPS = ["--config=sudoku_cells", *_EASED, "model.inner_multiple=9"]
NEIGHBOURS = ["--config=maze_neighbours", *LEAN[1:], "train.window=5"]
GROUPS = ["--config=groups", *LEAN[1:], "train.extra_clues=0"]


def train_arguments(shards, folder, *overrides):
    return ["--config", "demo", f"data.path={shards}", f"run.dir={folder}", *TINY, *overrides]


def start(shards, folder, *overrides, ranks=2, **options):
    return Job(["train", *train_arguments(shards, folder, *overrides)], ranks, **options)


def train(shards, folder, *overrides, **options):
    result = start(shards, folder, *overrides, **options).finish()
    assert result.status == 0, result.output
    return result


def metrics(folder):
    """Without the figures that depend on the clock."""
    lines = (Path(folder) / "metrics.jsonl").read_text().splitlines()
    return [
        {key: value for key, value in json.loads(line).items() if not key.startswith("perf/")}
        for line in lines
    ]


def last_tensors(folder):
    """Weights, moments, EMA and carry, from the newest checkpoint of an fp32 or fp16 run."""
    return load_file(RunFolder(folder).checkpoints()[-1] / "tensors.safetensors")


def last_state(folder):
    return json.loads((RunFolder(folder).checkpoints()[-1] / "state.json").read_text())


def assert_identical(folder, reference):
    """Bit for bit."""
    ours, theirs = RunFolder(folder), RunFolder(reference)
    assert metrics(folder) == metrics(reference)
    for path in (
        lambda run: run.checkpoints()[-1] / "tensors.safetensors",
        lambda run: run.model / "model.safetensors",
        lambda run: run.best / "model.safetensors",
    ):
        assert path(ours).read_bytes() == path(theirs).read_bytes(), path(ours)
    for part in ("balance", "loss_scale"):
        assert last_state(folder)[part] == last_state(reference)[part]


def assert_close(folder, reference):
    """Every logged figure, weight and moment to 1e-4, and the same puzzle in every slot."""
    for ours, theirs in zip(metrics(folder), metrics(reference), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-4, abs=1e-6)
    ours, theirs = last_tensors(folder), last_tensors(reference)
    assert ours.keys() == theirs.keys()
    for name in theirs:
        # A state has unit size, and has passed through every weight's rounding many times.
        tolerance = 1e-2 if name.startswith("carry/z_") else 1e-4
        np.testing.assert_allclose(ours[name], theirs[name], rtol=0, atol=tolerance, err_msg=name)


def count_some_as_solved(rank):
    """`return_z` acts on solved slots alone, and six steps solve none."""
    term = plugins.find("loss", "return_z")
    plugins._parts["loss", "return_z"] = lambda s: term(replace(s, solved=s.inputs.sum(1) % 2 == 0))
    halt_at_random(rank)


def halt_at_random(rank):
    """A new head never halts early. With this one, slots halt out of step from the start."""
    build = Network.__init__

    def rebuild(network, *arguments):
        build(network, *arguments)
        torch.nn.init.normal_(network.ends.halt_weight, std=0.3)
        torch.nn.init.zeros_(network.ends.halt_bias)

    Network.__init__ = rebuild
