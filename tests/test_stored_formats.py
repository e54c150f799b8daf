"""What a release stored opens in every later one. The fixtures are never made again."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import cmm_dist
from cmm_dist.data.shards.manifest import verify_shards
from cmm_dist.data.shards.tars import read_split
from tests import runs
from tests.ranks import Job

V1 = Path(__file__).parent / "fixtures" / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())
SECOND = V1.with_name("v1-second")
THEN = json.loads((SECOND / "expected.json").read_text())


@pytest.mark.parametrize("split", ["train", "validation", "test"])
def test_version_1_shards_give_their_puzzles(split):
    verify_shards(V1 / "shards")

    found = [
        [block.task.to_text(question), block.task.to_text(answer)]
        for block in read_split(V1 / "shards", split)
        for question, answer in zip(block.inputs, block.labels, strict=True)
    ]
    assert found == EXPECTED["puzzles"][split]


def test_a_version_1_model_gives_its_logits():
    model = cmm_dist.load(V1 / "run" / "model")
    tokens = torch.from_numpy(model.task.from_text([EXPECTED["puzzles"]["test"][0][0]])).long()

    found = model.logits(tokens, 2)[:, 0, 0].cpu()

    torch.testing.assert_close(
        found, torch.tensor(EXPECTED["first_cell_logits"]), atol=1e-4, rtol=0
    )


def test_a_version_1_run_resumes_from_its_own_config_as_if_unbroken(tmp_path):
    run = shutil.copytree(V1 / "run", tmp_path / "run")
    moved = [f"data.path={V1 / 'shards'}", f"run.dir={run}", "train.max_steps=4"]

    result = Job(["train", "--config", run / "config.yaml", *moved], ranks=2).finish()

    assert result.status == 0 and "resuming from" in result.output, result.output
    losses = [row["loss/total"] for row in runs.metrics(run)]
    assert losses == pytest.approx(EXPECTED["losses_of_an_unbroken_run"], rel=1e-4)


@pytest.mark.parametrize("preset", ["demo", "sudoku_lean"])
def test_a_run_of_the_second_release_keeps_its_logits_and_resumes_by_its_command(tmp_path, preset):
    run, then = shutil.copytree(SECOND / preset, tmp_path / "run"), THEN["runs"][preset]
    model = cmm_dist.load(run)
    tokens = torch.from_numpy(model.task.from_text(["231.........1.2."]))
    words = [f"data.path={V1 / 'shards'}", f"run.dir={run}", *then["words"].split()]

    result = Job(["train", "--config", preset, *words], ranks=1).finish()

    assert model.logits(tokens, 2)[-1, 0, 3].tolist() == pytest.approx(then["logits"], abs=1e-4)
    assert result.status == 0 and "resuming from" in result.output, result.output
    losses = [row["loss/total"] for row in runs.metrics(run)]
    assert losses == pytest.approx(then["losses"], rel=1e-4)


def test_pairs_of_the_second_release_give_their_values():
    (block,) = read_split(SECOND / "pairs", "train")

    found = [block.task.express(*pair) for pair in zip(block.inputs, block.labels, strict=True)]
    assert sorted(found) == [[1], [5, 2]]
