"""The model in the wheel, on generated puzzles that it has never seen."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.data.shards.tars import read_split
from cmm_dist.model.network import Network
from cmm_dist.storage.card import SHIPPED
from cmm_dist.storage.model_folder import export_model

PLOT = Path(__file__).resolve().parents[1] / "scripts" / "plot_accuracy.py"


@pytest.fixture(scope="module")
def puzzles(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shipped") / "shards"
    sizes = ["--clues=30", "--count=1", "--augment=0", "--test-count=16"]
    assert main(["shards", "--generate", *sizes, f"--out={folder}"]) == 0
    (block,) = read_split(folder, "test")
    return block


def right(model, puzzles):
    solutions = model.solve(puzzles.inputs, segments=16, restarts=1)
    answers = model.task.from_text([solution.answer for solution in solutions])
    correct = (answers == puzzles.labels).all(1)
    assert [solution.solved for solution in solutions] == correct.tolist()
    return np.count_nonzero(correct)


def test_the_shipped_model_solves_puzzles_and_with_fresh_weights_solves_none(puzzles, tmp_path):
    model = cmm_dist.load("sudoku-grid")
    torch.manual_seed(0)
    fresh = Network(model.config, model.task).state_dict()
    export_model(tmp_path / "fresh", model.config, model.task, fresh, {})

    assert right(model, puzzles) >= 14
    assert right(cmm_dist.load(tmp_path / "fresh"), puzzles) == 0


def test_cmm_solve_needs_no_model_argument(puzzles, capsys):
    question, answer = (puzzles.task.to_text(rows[0]) for rows in (puzzles.inputs, puzzles.labels))
    capsys.readouterr()

    assert main(["solve", "--json", question]) == 0
    assert json.loads(capsys.readouterr().out)["answer"] == answer


def test_the_shipped_model_is_under_a_megabyte():
    assert 0 < sum(path.stat().st_size for path in (SHIPPED / "sudoku-grid").iterdir()) < 1e6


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
