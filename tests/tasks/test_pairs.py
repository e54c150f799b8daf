"""Inputs and outputs with no code: from the user's files to answers in the user's values."""

import json

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.data.shards.tars import read_split
from cmm_dist.errors import UserError
from cmm_dist.evaluation.scores import mean_scores, score_answers
from cmm_dist.tasks.pairs import Pairs
from tests.ranks import Job

VALUES = np.array([0, 3, 7, 500])


def mirrored(count, seed):
    inputs = np.random.default_rng(seed).choice(VALUES, (count, 3, 5))
    return inputs, inputs[:, :, ::-1]


def stored(folder, split="train"):
    puzzles = Puzzles.join(list(read_split(folder, split)))
    task, rows = puzzles.task, zip(puzzles.inputs, puzzles.labels, strict=True)
    return [(task.express(question), task.express(question, label)) for question, label in rows]


def write_lines(path, pairs):
    path.write_text("".join(json.dumps({"input": q, "output": a}) + "\n" for q, a in pairs))
    return path


def as_npz(folder, inputs, labels):
    np.savez(folder / "p.npz", inputs=inputs, labels=labels)
    return folder / "p.npz"


def as_npy(folder, inputs, labels):
    np.save(folder / "inputs.npy", inputs)
    np.save(folder / "labels.npy", labels)
    return folder / "inputs.npy"


def as_lines(folder, inputs, labels):
    return write_lines(folder / "p.jsonl", zip(inputs.tolist(), labels.tolist(), strict=True))


def as_parquet(folder, inputs, labels):
    table = pyarrow.table({"input": inputs.tolist(), "output": labels.tolist()})
    pyarrow.parquet.write_table(table, folder / "p.parquet")
    return folder / "p.parquet"


@pytest.mark.parametrize("save", [as_npz, as_npy, as_lines, as_parquet, lambda _, *both: both])
def test_every_format_gives_back_all_the_pairs_as_they_were(tmp_path, save):
    inputs, labels = mirrored(1200, 0)
    out = cmm_dist.build_shards(tmp_path / "s", task="pairs", train=save(tmp_path, inputs, labels))
    assert stored(out) == list(zip(inputs.tolist(), labels.tolist(), strict=True))


@pytest.mark.parametrize(
    "pairs",
    [
        [([1, 2, 3], [3, 2, 1]), ([4], [4])],
        [([1, 1, 2], [1, 2]), ([5], [5, 5, 5, 5])],
        [([[1, 2]], [[1], [2]]), ([[3], [4], [0]], [[3, 4, 0]])],
        [([[1, 2], [3, 4]], 10), ([[0]], 0)],
        [(list(range(300)), list(range(1, 301)))],
    ],
    ids=["lengths", "other lengths", "rectangles", "a class", "300 values"],
)
def test_pairs_of_differing_sizes_keep_their_shapes(tmp_path, pairs):
    assert (
        stored(cmm_dist.build_shards(tmp_path / "s", train=tuple(zip(*pairs, strict=True))))
        == pairs
    )


def test_an_unscored_cell_counts_neither_way():
    pair = np.array([1, 2, 3]), np.array([2, -100, 1])
    task = Pairs.fitting([pair])
    question, label = task.encode(*pair)
    puzzles = Puzzles(task, np.stack([question] * 2), np.stack([label] * 2))
    answers = np.stack([task.encode(np.array(a), None)[0] for a in ([2, 3, 1], [2, 3, 3])])
    assert mean_scores(score_answers(puzzles, answers), task) == {
        "puzzles": 2,
        "exact": 0.5,
        "cell": 0.75,
    }


def test_an_official_folder_keeps_its_tokens(tmp_path):
    (folder := tmp_path / "hrm/train").mkdir(parents=True)
    np.save(folder / "all__inputs.npy", [[5, 1, 0], [2, 2, 9]])
    np.save(folder / "all__labels.npy", [[1, 5, 0], [9, 2, 2]])
    (folder / "dataset.json").write_text('{"vocab_size": 14}')
    out = cmm_dist.build_shards(tmp_path / "s", task="pairs", train=folder.parent)
    (block,) = read_split(out, "train")
    assert read_manifest(out).task.vocab_size == 14
    assert block.labels.tolist() == [[1, 5, 0], [9, 2, 2]]


@pytest.mark.parametrize(
    ("pair", "cause"),
    [
        (([1, -2], [1, 2]), "the input holds -2"),
        (([1, 2], [1.5, 2]), "the output holds 1.5"),
        (([1, 2], ["a", 2]), "the output holds 'a'"),
        (([[1, 2], [3]], [1]), "the rows of the input differ in length"),
        (([[1, 2]], [1, 2]), "the input is a rectangle, and others are a sequence"),
        (([1, 2], [-100, -100]), "no cell of the output is scored"),
        (([1, 2], None), "there is no answer"),
    ],
)
def test_bad_data_gets_its_file_its_row_and_the_cause(tmp_path, pair, cause):
    file = write_lines(tmp_path / "p.jsonl", [([1, 2], [2, 1]), pair])
    with pytest.raises(UserError, match=f"p.jsonl, line 2: {cause}"):
        cmm_dist.build_shards(tmp_path / "s", task="pairs", train=file)
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize(
    ("inputs", "limit"),
    [(np.zeros((1, 16_385), int), "16,384"), (np.arange(40_000).reshape(-1, 100), "32,000")],
)
def test_the_limits_on_length_and_vocabulary_are_named(tmp_path, inputs, limit):
    with pytest.raises(UserError, match=limit):
        cmm_dist.build_shards(tmp_path / "s", train=(inputs, inputs))


def test_the_demo_learns_mirrored_grids_and_every_command_speaks_in_their_values(tmp_path, capsys):
    def printed(*words):
        capsys.readouterr()
        assert main([str(word) for word in words]) == 0
        return capsys.readouterr().out

    for name, count, seed in (("train", 2000, 0), ("test", 100, 1)):
        np.savez(
            tmp_path / name, **dict(zip(("inputs", "labels"), mirrored(count, seed), strict=True))
        )
    shards, run, test = tmp_path / "shards", tmp_path / "run", tmp_path / "test.npz"
    printed(
        "shards",
        "--task",
        "pairs",
        "--train",
        tmp_path / "train.npz",
        "--test",
        test,
        "--out",
        shards,
    )
    settings = ["--config", "demo", f"data.path={shards}", f"run.dir={run}", "train.max_steps=400"]
    result = Job(["train", *settings, "eval.limit=0", "engine.compile=false"], 1).finish()
    assert result.status == 0, result.output

    scores = [json.loads(printed("eval", run, data, "--json")) for data in (shards, test)]
    assert scores[0]["exact"] == scores[1]["exact"] >= 0.9
    assert list(scores[0]["scores"]) == ["paper", "halting"]
    solutions = [
        json.loads(line) for line in printed("solve", test, "--model", run, "--json").splitlines()
    ]
    inputs, labels = mirrored(100, 1)
    assert {solution["status"] for solution in solutions} == {"unchecked"}
    assert sum(s["answer"] == a for s, a in zip(solutions, labels.tolist(), strict=True)) >= 90
    assert [s.answer for s in cmm_dist.load(run).solve(inputs)] == [s["answer"] for s in solutions]
    text = json.dumps(inputs[0].tolist())
    assert "500" in printed("solve", text, "--model", run, "--picture", tmp_path / "p.png")
    with pytest.raises(UserError, match="holds 4, and the model knows only 0, 3, 7, 500"):
        cmm_dist.load(run).solve([[[4, 0]]])
    assert "exact" in printed(
        "eval", run, shards, "--dynamics", "--dynamics-limit", "2", "--segments", "2"
    )
    assert "pairs" in printed("plan", *settings) + printed("inspect", run)
    printed("report", run, "--out", tmp_path / "report.html")
    assert "3x5 pairs" in (tmp_path / "report.html").read_text()
