"""No validation or test puzzle is trained on, as it stands or under a symmetry."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.shards.manifest import SPLITS, read_manifest
from cmm_dist.data.shards.overlap import count_overlap
from cmm_dist.data.shards.tars import read_split
from cmm_dist.errors import UserError
from cmm_dist.tasks import Task, get_task
from cmm_dist.tasks.groups.puzzle import Puzzle
from tests.data.samples import boards, official_csv, sample


def stored(folder, split):
    return Puzzles.join(list(read_split(folder, split)))


def counts(folder):
    return [read_manifest(folder).count(split) for split in SPLITS]


def saved(path, puzzles):
    path.write_text(official_csv(puzzles))
    return path


def pairs(numbers):
    inputs = [[n // 100, n // 10 % 10, n % 10] for n in numbers]
    return inputs, [digits[::-1] for digits in inputs]


def disguised(board, name):
    grid = board.reshape(9, 9)
    if name == "maze":
        return np.rot90(grid).ravel()
    relabel = np.array([0, 1, 5, 3, 10, 2, 8, 4, 9, 7, 6], np.uint8)
    return relabel[grid[[7, 6, 8, 0, 2, 1, 4, 5, 3]][:, [3, 5, 4, 8, 7, 6, 1, 0, 2]].T].ravel()


def classes_of_4x4(questions):
    """By brute force: each puzzle's least image under all 3,072 symmetries of 4x4 Sudoku."""
    orders = [o for o in itertools.permutations(range(4)) if o[0] // 2 == o[1] // 2]
    grids = [np.arange(16).reshape(4, 4)[np.ix_(a, b)] for a in orders for b in orders]
    images = questions[:, [side.ravel() for grid in grids for side in (grid, grid.T)]]
    names = [np.array([0, 0, *digits]) for digits in itertools.permutations(range(1, 5))]
    return set(np.min([(name[images] @ 5 ** np.arange(16)).min(1) for name in names], 0).tolist())


@pytest.mark.parametrize("name", ["sudoku", "maze"])
def test_training_puzzles_that_equal_a_test_puzzle_are_removed_and_counted(tmp_path, capsys, name):
    puzzles = sample(name, 9, 30)
    leaked = np.array([puzzles.inputs[0], *(disguised(q, name) for q in puzzles.inputs[1:4])])
    test = Puzzles.join(
        [Puzzles(puzzles.task, leaked, puzzles.task.solve(leaked)[0]), puzzles[20:]]
    )
    saved(tmp_path / "train.csv", puzzles[:20])
    saved(tmp_path / "test.csv", test)
    assert main(["inspect", str(tmp_path), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["leaks"]
    assert found == {"test": {"equivalent": 4, "identical": 1}}
    words = ["shards", f"--train={tmp_path}", "--augment=0"]

    assert main([*words, f"--out={tmp_path / 's'}"]) == 0
    assert "removed 4 training puzzles that equal a test puzzle" in capsys.readouterr().err
    assert boards(stored(tmp_path / "s", "train").inputs) == boards(puzzles.inputs[4:20])
    assert boards(stored(tmp_path / "s", "test").inputs) == boards(test.inputs)
    assert count_overlap(tmp_path / "s", "test") == 0

    assert main([*words, f"--out={tmp_path / 'kept'}", "--keep-overlap"]) == 0
    assert "4 of the test puzzles are also in the training split" in capsys.readouterr().err
    assert counts(tmp_path / "kept") == [20, 0, 14]
    assert count_overlap(tmp_path / "kept", "test") == 4


def test_a_score_on_overlapping_shards_says_so(tmp_path, capsys):
    puzzles = sample("sudoku", 9, 6)
    files = {"train": saved(tmp_path / "a.csv", puzzles[:4])}
    files["test"] = saved(tmp_path / "b.csv", puzzles[2:])
    out = cmm_dist.build_shards(tmp_path / "s", augment=0, keep_overlap=True, **files)
    words = ["eval", "sudoku-lean", str(out), "--segments=1"]

    assert main(words) == 0
    assert "2 of the test puzzles are also in the training split" in capsys.readouterr().out
    assert main([*words, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["overlap"] == 2


def test_a_build_that_would_leave_no_training_puzzle_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"none would be left.*--keep-overlap"):
        cmm_dist.build_shards(tmp_path / "s", train=pairs(range(9)), test=pairs(range(20)))
    assert not list(tmp_path.iterdir())


def test_other_puzzles_are_drawn_in_place_of_those_that_are_removed(tmp_path):
    given = {"train": pairs(range(900)), "test": pairs(range(0, 900, 2))}
    out = cmm_dist.build_shards(tmp_path / "s", count=100, validation=50, **given)
    assert counts(out) == [100, 50, 450]
    assert len({board for split in SPLITS for board in boards(stored(out, split).inputs)}) == 600


@pytest.mark.parametrize(("count", "trained_on"), [("all", 50 * 30), (40, 40)])
def test_validation_pairs_drawn_from_duplicated_rows_are_not_trained_on(
    tmp_path, count, trained_on
):
    rows = pairs([*range(150)] * 30)
    out = cmm_dist.build_shards(tmp_path / "s", train=rows, count=count, validation=100)
    train, validation = (boards(stored(out, split).inputs) for split in ("train", "validation"))
    assert (len(train), len(set(validation))) == (trained_on, 100)
    assert not set(train) & set(validation)


def test_a_validation_split_is_drawn_from_spare_puzzles_and_changes_no_training_puzzle(tmp_path):
    source = saved(tmp_path / "train.csv", sample("sudoku", 6, 3000))
    default = cmm_dist.build_shards(tmp_path / "a", train=source, augment=0)
    without = cmm_dist.build_shards(tmp_path / "b", train=source, augment=0, validation=0)
    few = cmm_dist.build_shards(tmp_path / "c", train=source, augment=0, count=2900)
    assert [counts(each)[:2] for each in (default, without, few)] == [
        [1000, 1000],
        [1000, 0],
        [2900, 100],
    ]
    assert boards(stored(default, "train").inputs) == boards(stored(without, "train").inputs)


def test_all_of_a_users_pairs_are_trained_on_and_the_command_says_what_that_means(tmp_path, capsys):
    (tmp_path / "p.csv").write_text("input,output\nab,ba\nac,ca\nbc,cb\n")
    words = ["shards", "--task=pairs", f"--train={tmp_path / 'p.csv'}", f"--out={tmp_path / 's'}"]
    assert main(words) == 0
    assert counts(tmp_path / "s") == [3, 0, 0] and "--validation N" in capsys.readouterr().err


def test_a_folders_own_validation_split_is_used(tmp_path):
    puzzles = sample("sudoku", 6, 30)
    for split, rows in {"train": (0, 20), "validation": (18, 26), "test": (25, 30)}.items():
        saved(tmp_path / f"{split}.csv", puzzles[slice(*rows)])
    out = cmm_dist.build_shards(tmp_path / "s", train=tmp_path, augment=0)
    assert counts(out) == [18, 7, 5]
    assert boards(stored(out, "validation").inputs) == boards(puzzles.inputs[18:25])


def test_no_validation_split_is_drawn_from_variants_that_the_task_cannot_recognise(tmp_path):
    (folder := tmp_path / "hrm/train").mkdir(parents=True)
    for name in ("inputs", "labels"):
        np.save(folder / f"all__{name}.npy", np.arange(1, 13).reshape(6, 2))
    np.save(folder / "all__group_indices.npy", [0, 3, 6])
    given = {"task": "pairs", "train": folder.parent}
    with pytest.raises(UserError, match="cannot tell which belong together"):
        cmm_dist.build_shards(tmp_path / "s", validation=2, **given)
    assert counts(cmm_dist.build_shards(tmp_path / "s", count=4, **given)) == [4, 0, 0]


def test_generated_4x4_splits_share_no_puzzle_under_any_symmetry(tmp_path):
    flags = {"generate": True, "size": 4, "test_count": 200, "augment": 0}
    out = cmm_dist.build_shards(tmp_path / "s", count=300, **flags)
    classes = [classes_of_4x4(stored(out, split).inputs) for split in SPLITS]
    assert counts(out) == [300, 200, 200]
    assert len(set.union(*classes)) == sum(map(len, classes))

    kept = cmm_dist.build_shards(tmp_path / "kept", count=300, keep_overlap=True, **flags)
    trained_on = classes_of_4x4(stored(kept, "train").inputs)
    leaked = [classes_of_4x4(q[None]) <= trained_on for q in stored(kept, "test").inputs]
    assert count_overlap(kept, "test") == sum(leaked) > 0


def test_generated_held_out_puzzles_stay_the_same_when_the_count_changes(tmp_path):
    flags = {"generate": True, "size": 4, "test_count": 200, "augment": 0}
    few, many = (cmm_dist.build_shards(tmp_path / str(n), count=n, **flags) for n in (5, 500))
    for split in ("validation", "test"):
        assert boards(stored(few, split).inputs) == boards(stored(many, split).inputs)


def test_added_clues_never_turn_a_training_puzzle_into_a_test_puzzle(tmp_path):
    puzzle = sample("sudoku", 4, 1)
    (question,), (answer,) = puzzle.inputs, puzzle.labels
    easier = np.where(np.eye(16, dtype=bool), answer, question)[question != answer]
    test = replace(puzzle[[0] * len(easier)], inputs=easier)
    files = {"train": saved(tmp_path / "a.csv", puzzle), "test": saved(tmp_path / "b.csv", test)}
    out = cmm_dist.build_shards(tmp_path / "s", augment=40, reveal=2, **files)
    trained_on = stored(out, "train").inputs
    assert (trained_on != 1).sum(1).max() == (question != 1).sum() + 2
    assert not classes_of_4x4(trained_on) & classes_of_4x4(easier)


def test_a_plugins_symmetries_count_also_when_applied_repeatedly(tmp_path):
    class Turning(Task):
        name, symbols = "turning", "abc"

        def symmetries(self, boards):
            return [np.rot90(boards.reshape(-1, 4, 4), 1, (1, 2))]

    def written(name, *questions):
        (tmp_path / name).write_text("question,answer\n" + "".join(f"{q},{q}\n" for q in questions))
        return tmp_path / name

    *corners, last = ("a" * at + "b" + "a" * (15 - at) for at in (0, 3, 12, 15))
    train, test = written("a.csv", *corners, other := "ab" * 8), written("b.csv", last)
    out = cmm_dist.build_shards(tmp_path / "s", task="turning", train=train, test=test, augment=0)
    assert [Turning(4).to_text(q) for q in stored(out, "train").inputs] == [other]


def test_groups_are_equal_under_any_renumbering_and_regular_graphs_are_told_apart():
    task, rng = get_task("groups", 3, {"cells": 12, "memberships": 60}), np.random.default_rng(0)

    def rings(*sizes, clues=(0,) * 12):
        cycles = np.split(np.arange(12), np.cumsum(sizes)[:-1])
        edges = [[a, b] for c in cycles for a, b in zip(c, np.roll(c, 1), strict=True)]
        return Puzzle(3, np.array(clues), np.array(edges).tolist())

    puzzles = [rings(12), rings(6, 6), rings(4, 8), rings(4, 4, 4)]
    puzzles += [rings(12, clues=[1, 0, value] + [0] * 9) for value in (0, 1, 2)]
    keys = [
        task.identity(np.stack([task.encode(p.shuffled(rng))[0] for _ in range(5)])).tolist()
        for p in puzzles
    ]
    assert all(len(set(each)) == 1 for each in keys) and len({each[0] for each in keys}) == 7
