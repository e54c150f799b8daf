"""A run's latest model on a few held-out puzzles: its answers and its dynamics."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cmm_dist.config.shapes import calls_per_segment
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.data.shards.remote import fetch_shards, is_url, shard_folder
from cmm_dist.errors import TransientError, UserError
from cmm_dist.storage.card import is_model_folder
from cmm_dist.tools.report.subjects import LoggedRun, Rows

if TYPE_CHECKING:
    from cmm_dist.model.recursion import Recursion

# Numbers that may pass through a block for one run: a few seconds of a CPU core.
_BUDGET = 1.7e7
_HELD_OUT = ("validation", "test")
_FEWEST_PUZZLES, _MOST_PUZZLES, _FEWEST_SEGMENTS = 2, 64, 4
_SINGULAR_VALUE_COST = 40  # in segments


class Effort(NamedTuple):
    puzzles: int
    segments: int  # of the dynamics
    probed: int  # puzzles whose largest singular value is measured


class Probe(NamedTuple):
    split: str
    step: int
    puzzles: Puzzles
    answers: np.ndarray
    dynamics: Rows
    left_out: list[str]


def affordable(work: int, segments: int, puzzles: int | None) -> Effort:
    """`work` is one segment of one puzzle. Whoever names the number of puzzles gets everything."""
    if puzzles:
        return Effort(puzzles, segments, min(puzzles, 4))
    passes = int(_BUDGET // work)
    puzzles = min(_MOST_PUZZLES, max(_FEWEST_PUZZLES, passes // segments))
    followed = min(segments, max(_FEWEST_SEGMENTS, passes // puzzles))
    return Effort(puzzles, followed, int(_SINGULAR_VALUE_COST * segments <= passes))


def held_out(run: LoggedRun) -> tuple[Path, str]:
    """The shards and their split. Raises UserError if they or the model are not to be had."""
    if not is_model_folder(run.folder.model):
        raise UserError("there is no model yet; it is written with each checkpoint")
    path = run.config.data.path
    try:
        shards = fetch_shards(path, _HELD_OUT) if is_url(path) else shard_folder(path)
    except TransientError as error:
        raise UserError(str(error)) from None
    if not shards.is_dir():
        raise UserError(f"the shards are not at {shards}; name their folder with --data")
    manifest = read_manifest(shards)
    if manifest.checksum != run.facts["data"]["checksum"]:
        raise UserError(f"{shards} holds other shards than the run trained on")
    if not (split := next(filter(manifest.count, _HELD_OUT), None)):
        raise UserError(f"{shards} holds no held-out puzzles")
    return shards, split


def passes(recursion: "Recursion") -> int:
    """The segments of one puzzle that a report can afford."""
    return int(_BUDGET // _work(recursion))


def _work(recursion: "Recursion") -> int:
    from cmm_dist.evaluation.runtime import state_size

    return calls_per_segment(recursion.config) * recursion.config.layers * state_size(recursion)


def probe(run: LoggedRun, count: int | None, with_dynamics: bool) -> Probe:
    shards, split = held_out(run)

    from cmm_dist.evaluation.driver import score
    from cmm_dist.evaluation.dynamics import measure_dynamics
    from cmm_dist.evaluation.options import Options
    from cmm_dist.evaluation.runtime import prepare
    from cmm_dist.storage.model_folder import load_with_card

    network, card = load_with_card(run.folder.model)
    recursion = prepare(network, "cpu")  # a run in progress needs all of its GPU
    segments = run.config.eval.segments
    effort = affordable(_work(recursion), segments, count)
    options = Options.model_validate(
        {"split": split, "limit": effort.puzzles, "segments": segments}
    )
    puzzles, answers = score(recursion, str(shards), options, keep=effort.puzzles).sample()
    dynamics, left_out = [], []
    if with_dynamics:
        dynamics = measure_dynamics(recursion, puzzles, effort.segments, probed=effort.probed)
        if not effort.probed:
            left_out.append("the largest singular value")
        if effort.segments < segments:
            left_out.append(f"the dynamics after segment {effort.segments}")
    step = card.notes.get("step", run.facts["step"])
    return Probe(split, step, puzzles, answers, dynamics, left_out)
