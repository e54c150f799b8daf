import json
from collections import Counter
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.data.shards.overlap import count_overlap
from cmm_dist.errors import UserError
from cmm_dist.tasks.arc import Arc, variants
from cmm_dist.tasks.arc.shards import read_problems
from cmm_dist.tasks.arc.sources import open_tasks
from cmm_dist.tasks.arc.stream import ArcStream
from tests.arc.tasks import painting, write_tasks
from tests.data.test_structured import json_lines, write

GRIDS = arrays(np.uint8, st.tuples(*[st.integers(1, 30)] * 2), elements=st.integers(0, 9))


def test_a_grid_has_the_official_tokens():
    tokens = Arc(4).encode(np.array([[0, 9]], np.uint8), top=1, left=1)

    assert tokens.reshape(4, 4).tolist() == [[0] * 4, [0, 2, 11, 1], [0, 1, 1, 0], [0] * 4]


@settings(max_examples=50, derandomize=True, deadline=None)
@given(GRIDS, st.integers(0, 7), st.permutations(range(1, 10)))
def test_a_variant_is_undone_after_encoding_and_cropping(grid, turn, colours):
    variant, task = np.array([turn, *colours], np.uint8), Arc(30)

    changed = variants.apply(variant, grid)

    assert (changed == 0).sum() == (grid == 0).sum()
    assert np.array_equal(variants.undo(variant, task.crop(task.encode(changed))), grid)


def test_variants_differ_and_a_symmetric_task_has_few():
    rng, dot = np.random.default_rng(0), np.array([[3]], np.uint8)
    assert len(variants.draw_variants([dot], 1000, rng)) == 9
    grid = np.arange(6, dtype=np.uint8).reshape(2, 3)
    drawn = variants.draw_variants([grid], 1000, rng)
    assert len({str(variants.apply(variant, grid)) for variant in drawn}) == 1001


def kaggle(folder, tasks, solutions=True):
    questions = {
        name: task | {"test": [{"input": pair["input"]} for pair in task["test"]]}
        for name, task in tasks.items()
    }
    (folder / "arc_challenges.json").write_text(json.dumps(questions))
    if solutions:
        answers = {name: [pair["output"] for pair in task["test"]] for name, task in tasks.items()}
        (folder / "arc_solutions.json").write_text(json.dumps(answers))
    return folder / "arc_challenges.json"


def test_a_folder_and_kaggles_files_give_the_same_shards_and_solutions_may_be_absent(tmp_path):
    tasks = {f"t{number}": painting(number) for number in range(3)}

    def built(name, source):
        return cmm_dist.build_shards(tmp_path / name, task="arc", test=source, augment=2)

    blind = built("blind", kaggle(tmp_path, tasks, solutions=False))
    files, folder = (
        built("a", kaggle(tmp_path, tasks)),
        built("b", write_tasks(tmp_path / "t", tasks)),
    )

    assert read_manifest(files).checksum == read_manifest(folder).checksum
    assert [(len(p.questions), len(p.answers)) for p in read_problems(blind)[1]] == [
        (1, 0),
        (2, 0),
        (1, 0),
    ]


def test_batches_hold_every_demonstration_evenly_and_no_held_out_output(paintings):
    stream, seen, shifted = ArcStream(paintings / "shards", 135, seed=0), Counter(), 0
    catalogue = stream.catalogue

    def plain(tokens, identifier):
        canvas = tokens.reshape(5, 5)
        top, left = np.argwhere(canvas >= 2)[0]
        grid = Arc(5).crop(np.roll(canvas, (-top, -left), (0, 1)))
        return str(variants.undo(catalogue.variants[identifier], grid).tolist())

    for inputs, labels, ids in islice(stream, 4):
        shifted += (inputs[:, 0] == 0).sum()
        for question, answer, identifier in zip(inputs, labels, ids, strict=True):
            name = catalogue.names[catalogue.owners[identifier]]
            seen[name, plain(question, identifier), plain(answer, identifier)] += 1

    wanted = {
        (f"task{number}", str(pair["input"]), str(pair["output"])): 4
        for number in range(20)
        for pair in painting(number)["train"] + painting(number)["test"] * (number < 10)
    }
    assert seen == wanted and 200 < shifted < 460


def test_a_held_out_task_in_a_training_set_is_named_and_not_trained_on(tmp_path, capsys):
    task = painting(0)
    mirrored = {
        part: [{side: grid[::-1] for side, grid in pair.items()} for pair in pairs]
        for part, pairs in task.items()
    }
    train = write_tasks(tmp_path / "one", {"old": task, "turned": mirrored, "other": painting(1)})
    test = write_tasks(tmp_path / "two", {"old": task, "new": painting(2)})

    shards = tmp_path / "s"
    assert main(["shards", f"--train={train}", f"--test={test}", f"--out={shards}"]) == 0

    assert "1 test tasks also stand in a training set: old (as turned)" in capsys.readouterr().err
    found = {(p.name, p.split, len(p.demonstrations)) for p in read_problems(shards)[1]}
    assert found == {("other", "train", 8), ("old", "test", 6), ("new", "test", 6)}


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        ([[1, 10]], "holds 10, and the colours are 0 to 9"),
        ([[1.0, 1.5]], "holds 1.5"),
        ([[1, True]], "holds true"),
        ([[1, 2], [3]], "has rows of 1 and of 2 cells"),
        ([[0] * 31], "is 1x31"),
        ([], "is not a list of rows"),
        (None, "is missing"),
    ],
)
def test_a_bad_grid_gets_its_file_its_task_and_the_cause(tmp_path, grid, cause):
    bad = painting(0)
    bad["train"][1]["output"] = grid
    folder = write_tasks(tmp_path / "t", {"bad": bad, "good": painting(1)})

    with pytest.raises(UserError, match=f"bad.json, task bad: train output 2 {cause}"):
        open_tasks(folder)
    assert open_tasks(folder, skip_bad=True).skipped == 1


@pytest.mark.parametrize("save", [json_lines, json.dumps], ids=["lines", "list"])
def test_a_file_may_hold_a_task_a_line_or_a_list_of_them(tmp_path, save):
    file = write(tmp_path / "set.jsonl", save([painting(0), painting(1) | {"id": "own"}]))
    found = read_problems(cmm_dist.build_shards(tmp_path / "s", test=file, augment=1))[1]
    assert [(p.name, len(p.questions)) for p in found] == [("set-1", 1), ("own", 2)]


def test_re_arcs_list_of_pairs_is_one_task_and_a_bad_pair_spoils_no_other(tmp_path):
    pairs = painting(0)["train"]
    write_tasks(tmp_path / "tasks", {"a1": [*pairs, {"input": [[0] * 31], "output": [[0]]}]})
    (tmp_path / "metadata.json").write_text('{"a1": {"runtime": 3}}')
    with pytest.raises(UserError, match=r"a1\.json, pair 7: its input is 1x31"):
        open_tasks(tmp_path)
    (problem,) = open_tasks(tmp_path, skip_bad=True).problems
    assert [{"input": a.tolist(), "output": b.tolist()} for a, b in problem.demonstrations] == pairs


def test_two_tasks_of_one_name_are_not_merged(tmp_path):
    one, other = painting(0), painting(0) | {"test": painting(1)["test"]}
    write(tmp_path / "a.json", f'{{"t": {json.dumps(one)}, "t": {json.dumps(other)}}}')
    with pytest.raises(UserError, match="task t: an earlier task has the same name"):
        open_tasks(tmp_path / "a.json")
    folders = [write_tasks(tmp_path / str(n), {"t": task}) for n, task in enumerate([one, other])]
    with pytest.raises(UserError, match="two test tasks are called t"):
        cmm_dist.build_shards(tmp_path / "s", test=folders, augment=0)
    shards = cmm_dist.build_shards(tmp_path / "s", train=folders, augment=0)
    assert len(read_problems(shards)[1]) == 2


@pytest.mark.parametrize("others", [6, 0], ids=["one of several", "the only one"])
def test_a_demonstration_that_is_another_tasks_test_pair_is_not_trained_on(tmp_path, others):
    (pair,) = painting(0)["test"]
    mirrored = {side: grid[::-1] for side, grid in pair.items()}
    telling = painting(1) | {"train": [*painting(1)["train"][:others], mirrored]}
    test = write_tasks(tmp_path / "t", {"a": painting(0), "b": telling, "c": painting(2)})

    shards = cmm_dist.build_shards(tmp_path / "s", test=test, augment=0)

    catalogue, (_, b, _) = read_problems(shards)
    assert [grid.tolist() for grid, _ in b.demonstrations] == [
        shown["input"] for shown in telling["train"][:others]
    ]
    assert read_manifest(shards).leaks["test"]["shown_by_another"] == ["a (by b)"]
    assert count_overlap(shards, "test") == 0
    assert len(set(next(ArcStream(shards, 12 + others, 0))[2])) == 2 + bool(others)
    from_file = open_tasks(test).problems[1]
    assert catalogue.find(from_file.key, "b") == catalogue.find(b.key, "b") == 1

    kept = cmm_dist.build_shards(tmp_path / "kept", test=test, augment=0, keep_overlap=True)
    assert count_overlap(kept, "test") == 1
    manifest = json.loads((kept / "manifest.json").read_text())
    manifest["leaks"]["test"] = {"also_in_training": 0, "names": []}  # as version 0.1 wrote it
    (kept / "manifest.json").write_text(json.dumps(manifest))
    assert count_overlap(kept, "test") == 1


def test_training_tasks_that_are_all_copies_of_test_tasks_are_refused(tmp_path):
    tasks = write_tasks(tmp_path / "t", {"a": painting(0), "b": painting(1)})
    with pytest.raises(UserError, match="none would be left"):
        cmm_dist.build_shards(tmp_path / "s", train=tasks, test=tasks, augment=0)


def test_solve_says_that_a_task_needs_its_own_model(tmp_path, capsys):
    assert main(["solve", str(write(tmp_path / "t.json", json.dumps(painting(0))))]) == 2
    assert "holds ARC tasks" in (said := capsys.readouterr().err) and "--model" in said


def test_inspect_knows_tasks_without_being_told(paintings, capsys):
    assert main(["inspect", str(paintings / "test"), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["tasks"], summary["demonstrations"], summary["test_inputs"]) == (10, 60, 15)


@pytest.mark.slow
def test_every_variant_of_every_real_task_decodes_back(shared, tmp_path):
    sets = [
        shared / f"data/arc/combined/arc-agi_{name}_challenges.json"
        for name in ("training", "concept", "evaluation")
    ]
    catalogue, problems = read_problems(cmm_dist.build_shards(tmp_path / "s", test=sets))
    given = {name: task for file in sets for name, task in json.loads(file.read_text()).items()}
    assert len(problems) == len(given) == 960 and len(catalogue) > 870_000

    for problem in problems:
        pairs = [{"input": a.tolist(), "output": b.tolist()} for a, b in problem.demonstrations]
        assert pairs == given[problem.name]["train"]
        grids = [*(grid for pair in problem.demonstrations for grid in pair), *problem.questions]
        for variant in problem.variants:
            for grid in grids:
                assert (variants.undo(variant, variants.apply(variant, grid)) == grid).all()
