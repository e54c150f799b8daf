"""The models in the wheel, on generated puzzles that they have never seen."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.config.loader import load_config, training_settings
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.shards.tars import read_split
from cmm_dist.model.network import Network
from cmm_dist.storage.card import SHIPPED, read_folder
from cmm_dist.storage.model_folder import export_model
from cmm_dist.tasks import Task, get_task
from tests import runs

ROOT = Path(__file__).resolve().parents[1]
PLOT = ROOT / "scripts" / "plot_accuracy.py"


@pytest.fixture(scope="module")
def puzzles(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shipped") / "shards"
    sizes = ["--clues=30", "--count=1", "--augment=0", "--test-count=16"]
    assert main(["shards", "--generate", *sizes, f"--out={folder}"]) == 0
    (block,) = read_split(folder, "test")
    return block


@pytest.fixture(scope="module")
def mazes():
    task = get_task("maze", 30)
    return Puzzles(task, *task.generate(8, np.random.default_rng(0)))


def right(model, puzzles):
    solutions = model.solve(puzzles.inputs, segments=12, restarts=1)
    answers = model.task.from_text([solution.answer for solution in solutions])
    correct = (answers == puzzles.labels).all(1)
    assert [solution.solved for solution in solutions] == correct.tolist()
    return np.count_nonzero(correct)


@pytest.mark.parametrize(
    ("name", "least"),
    [("sudoku-cmm", 15), ("sudoku-grid", 14), ("sudoku-lean", 16), ("maze-neighbours", 8)],
)
def test_a_shipped_model_solves_puzzles_and_with_fresh_weights_solves_none(
    puzzles, mazes, tmp_path, name, least
):
    model, asked = cmm_dist.load(name), mazes if "maze" in name else puzzles
    torch.manual_seed(0)
    fresh = Network(model.config, model.task).state_dict()
    export_model(tmp_path / "fresh", model.config, model.task, fresh, {})

    assert right(model, asked) >= least
    assert right(cmm_dist.load(tmp_path / "fresh"), asked) == 0


@pytest.mark.parametrize("name", ["sudoku-cmm", "sudoku-lean", "maze-neighbours", "groups"])
def test_a_shipped_model_is_what_its_preset_exports_at_the_step_that_its_card_gives(name):
    card, config = read_folder(SHIPPED / name)[0], load_config(name.replace("-", "_"))

    assert card.model == config.model.model_copy(update={"h_cycles": config.solve.h_cycles})
    assert card.training == training_settings(config)
    step = config.train.max_steps
    assert (card.solve, card.notes["step"]) == (config.solve.exported, step)
    assert f"{step:,} steps" in (SHIPPED / name / "README.md").read_text()


def test_sudoku_cmm_rests_on_right_answers_and_keeps_moving_on_wrong_ones(shared):
    hard = shared / "data" / "sudoku-extreme" / "test.csv"

    report = cmm_dist.evaluate(
        "sudoku-cmm", hard, limit=32, segments=6, dynamics=True, singular_values=0
    )

    outcomes = {row["outcome"] for row in report["outcomes"]}
    assert {"right-resting", "wrong-moving"} <= outcomes and "wrong-resting" not in outcomes
    assert report["dynamics"][-1]["separation"] >= 0.98


def test_a_run_on_windows_exports_models_of_whole_mazes_with_its_solve_settings(
    tiny_mazes, tmp_path
):
    runs.train(tiny_mazes, tmp_path, *runs.NEIGHBOURS, "solve.segments=5", ranks=1)

    assert runs.last_tensors(tmp_path)["carry/inputs"].shape[1] == 25
    for folder in ("model", "best"):
        card = read_folder(tmp_path / folder)[0]
        assert (card.size, card.model.h_cycles, card.solve.segments) == (7, 3, 5)


def test_cmm_solve_picks_the_model_that_fits(puzzles, mazes, capsys):
    for block in (puzzles, mazes):
        question, answer = (block.task.to_text(rows[0]) for rows in (block.inputs, block.labels))
        capsys.readouterr()

        assert main(["solve", "--json", question]) == 0
        assert json.loads(capsys.readouterr().out)["answer"] == answer


def test_the_readmes_puzzles_are_solved(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    asked = re.findall(r"^cmm solve (\S+)", Path("README.md").read_text(), re.MULTILINE)

    assert [main(["solve", "--json", puzzle]) for puzzle in asked] == [0, 0, 0]
    lines = capsys.readouterr().out.splitlines()
    assert [json.loads(line)["status"] for line in lines] == ["solved"] * 3


def test_as_many_sudoku_as_a_line_has_cells_are_not_taken_for_one_board(puzzles, tmp_path, capsys):
    (file := tmp_path / "puzzles.txt").write_text(
        f"{puzzles.task.to_text(puzzles.inputs[0])}\n" * 81
    )
    capsys.readouterr()

    assert main(["solve", "--json", "--segments=1", "--restarts=1", str(file)]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 81


def test_a_maze_of_a_sudokus_size_is_taken_for_a_maze(tmp_path, capsys):
    task = get_task("maze", 9)
    questions, labels = task.generate(1, np.random.default_rng(0))
    np.save(tmp_path / "mazes.npy", questions)

    assert main(["solve", "--json", str(tmp_path / "mazes.npy")]) == 0
    assert json.loads(capsys.readouterr().out)["answer"] == task.to_text(labels[0])


def test_cmm_solve_says_so_if_no_model_fits(capsys):
    class Letters(Task):
        name, symbols = "letters", "xyz"

    assert main(["solve", "xyzx" * 4]) == 2
    assert "are 4x4 letters, and no shipped model" in capsys.readouterr().err


def test_the_maze_model_solves_and_is_scored_on_mazes_of_other_sizes(tmp_path, capsys):
    questions, answers = [], []
    for task in (get_task("maze", side) for side in (9, 41, 9)):
        (question,), (label,) = task.generate(1, np.random.default_rng(len(questions)))
        questions.append(task.to_text(question))
        answers.append(task.to_text(label))
    (file := tmp_path / "maze.txt").write_text(questions[0])

    assert [s.answer for s in cmm_dist.load("maze-neighbours").solve(questions)] == answers
    assert main(["solve", "--json", str(file)]) == 0
    assert json.loads(capsys.readouterr().out)["answer"] == answers[0]
    report = cmm_dist.evaluate("maze-neighbours", file)
    assert (report["size"], report["exact"]) == (9, 1)


def test_the_groups_model_solves_kinds_and_sizes_that_it_never_saw_and_fresh_weights_none(tmp_path):
    task = get_task("groups", 9, {"kinds": "jigsaw:10,sudoku:12"})
    questions, labels = task.generate(4, np.random.default_rng(0), clues=60)
    asked, model = "\n".join(map(task.to_text, questions)), cmm_dist.load("groups")
    torch.manual_seed(0)
    fresh = Network(model.config, model.task).state_dict()
    export_model(tmp_path / "fresh", model.config, model.task, fresh, {})

    found, untrained = (m.solve(asked, 2, 1) for m in (model, cmm_dist.load(tmp_path / "fresh")))

    assert [s.answer for s in found] == list(map(task.express, questions, labels))
    assert [s.solved for s in found + untrained] == [True] * 4 + [False] * 4


def test_cmm_solve_colours_and_draws_a_dimacs_graph(tmp_path, capsys):
    edges = [(n, (n + step) % 12) for n in range(12) for step in (1, 2)]
    lines = ["p edge 12 24", *(f"e {a + 1} {b + 1}" for a, b in edges)]
    (file := tmp_path / "ring.col").write_text("\n".join(lines))
    flags = ["--json", "--option=colours=3", f"--picture={tmp_path / 'ring.svg'}"]

    assert main(["solve", str(file), *flags]) == 0

    colours = json.loads(capsys.readouterr().out)["answer"]
    assert {*colours} == {1, 2, 3} and all(colours[a] != colours[b] for a, b in edges)
    assert "<svg" in (tmp_path / "ring.svg").read_text()


def test_the_shipped_models_are_under_a_megabyte():
    assert 0 < sum(path.stat().st_size for path in SHIPPED.glob("*/*")) < 1e6


def test_the_plot_draws_what_cmm_eval_measured(puzzles, tmp_path, capsys):
    file = tmp_path / "puzzles.txt"
    file.write_text("\n".join(map(puzzles.task.to_text, puzzles.inputs[:4])))
    capsys.readouterr()
    assert main(["eval", "sudoku-grid", str(file), "--segments=4", "--restarts=2", "--json"]) == 0
    score = json.loads(capsys.readouterr().out)

    figure = runpy.run_path(str(PLOT))["draw"](score)

    drawn = [list(panel.lines[0].get_ydata()) for panel in figure.axes]
    within = score["accepted_within"]
    assert drawn == [[100 * s for s in within[key].values()] for key in ("segments", "restarts")]
    assert drawn[0][-1] == drawn[1][0] > 0  # one whole run, on either panel


def test_a_run_of_sudoku_laptop_logs_the_shipped_runs_scores_beside_its_own(tiny_shards, tmp_path):
    output = runs.train(tiny_shards, tmp_path, *runs.LAPTOP, ranks=1).output

    assert re.search(r"eased [\d.]+%\n +sudoku-cmm at step 1,000: exact 3.9%, eased 25.4%", output)
