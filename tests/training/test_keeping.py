"""The recipes for pairs keep their answers when they are given more segments."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import cmm_dist
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.shards.tars import read_split

PAIRS = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "recipe_pairs.py"))


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "task"), [("sequence", "sorting"), ("grid", "flooding")])
def test_accuracy_after_64_segments_is_within_a_point_of_the_best(tmp_path, preset, task):
    PAIRS["write"](tmp_path, PAIRS[task], (0, 20_000))
    shards = tmp_path / "shards"
    cmm_dist.build_shards(shards, train=tmp_path / "train.jsonl", task="pairs", validation=400)
    places = {"data.path": shards, "run.dir": tmp_path / "run", "eval.limit": 0}

    model = cmm_dist.train(preset, places).model

    puzzles = Puzzles.join([*read_split(shards, "validation")])
    answers = np.asarray(model.logits(puzzles.inputs, 64)).argmax(-1)
    accuracy = [puzzles.right(after_a_segment).mean() for after_a_segment in answers]
    assert max(accuracy) > 0.98 and accuracy[-1] >= max(accuracy) - 0.01
