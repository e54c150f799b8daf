"""`cmm solve` on what users bring: answers in their form, and true causes."""

import json
import time

import numpy as np
import pytest

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.config.schema import ModelConfig
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.evaluation import solution as solving
from cmm_dist.evaluation.scores import mean_scores, score_answers
from cmm_dist.model.network import Network
from cmm_dist.storage.model_folder import export_model
from cmm_dist.tasks import Task
from cmm_dist.tasks.pairs import Pairs
from tests.data.samples import read, sample, texts
from tests.data.test_mazes import ANSWER, MAZE, swapped


def solved(capsys, *words, status=0):
    assert main(["solve", *map(str, words), "--compile=false"]) == status
    return capsys.readouterr()


def untrained(folder, task):
    config = ModelConfig(hidden_size=8, h_cycles=1, l_cycles=1, prefix_len=0)
    export_model(folder, config, task, Network(config, task).state_dict(), {})
    return folder


def test_a_maze_is_answered_in_its_own_shape_and_characters(tmp_path, capsys):
    own = swapped("#SG", "*AB")
    (tmp_path / "m").write_text(own(MAZE))
    assert own(ANSWER) in solved(capsys, tmp_path / "m").out
    (tmp_path / "m").write_text(swapped("SG", "  ")(MAZE))
    printed = solved(capsys, tmp_path / "m", "--start=1,1", "--goal=7,3", "--json").out
    assert json.loads(printed)["answer"] == ANSWER


def test_a_larger_maze_gets_more_segments_unless_they_are_given(tmp_path, capsys):
    (tmp_path / "m").write_text("S.G".ljust(64, "#") + "\n" + "#" * 64)
    assert "up to 192 segments" in solved(capsys, tmp_path / "m").err  # 1.5 x 64 x 64 / 32
    assert "up to 3 segments" in solved(capsys, tmp_path / "m", "--segments=3").err


def test_a_sudoku_with_no_solution_is_told_so_without_using_up_its_segments(tmp_path, capsys):
    model = untrained(tmp_path / "model", sample("sudoku", 4).task)
    printed = solved(
        capsys, "--model", model, "12....3...4.....", "--segments=5000", "--json", status=1
    )
    assert "1 has no solution" in printed.err and "--restarts" not in printed.err
    assert json.loads(printed.out).items() >= {"has_no_solution": True, "segments": 32}.items()
    printed = solved(
        capsys, "--model", model, texts(sample("sudoku", 4))[0][0], "--segments=40", status=1
    )
    assert "no solution" not in printed.out + printed.err


def test_a_long_wait_for_an_answer_is_not_silent(tmp_path, capsys, monkeypatch):
    model = untrained(tmp_path / "model", sample("sudoku", 4).task)
    clock = iter(range(10**6))
    monkeypatch.setattr(solving, "time", type(time)("time"))
    solving.time.monotonic = lambda: next(clock)
    printed = solved(
        capsys, "--model", model, texts(sample("sudoku", 4))[0][0], "--segments=6", status=1
    )
    assert "still at puzzle 1, after 5 segments" in printed.err


def test_text_is_answered_as_text_and_never_commands_the_terminal(tmp_path, capsys):
    (tmp_path / "p").write_text("[red]\x1b[2J:smile:\t12\n")
    model = untrained(tmp_path / "model", read(tmp_path / "p", task="pairs").task)
    assert "input   [red]\\x1b[2J:smile:" in solved(capsys, "--model", model, tmp_path / "p").out
    assert isinstance(cmm_dist.load(model).solve(["red"], 1)[0].answer, str)
    assert main(["solve", "--model", str(model), "\x1b]0;title\x07"]) == 2
    assert main(["solve", "missing/\x1b[2J"]) == 2
    assert "\x1b" not in capsys.readouterr().err


def test_tokens_above_255_reach_the_model_as_they_are(tmp_path):
    wide = type("Wide", (Task,), {"name": "wide", "vocab_size": 400})
    (solution,) = cmm_dist.load(untrained(tmp_path / "m", wide(2))).solve(np.full((1, 4), 300), 1)
    assert solution.question == "300 300 300 300"


def test_cell_leaves_out_what_only_fills_the_canvas(tmp_path):
    short, long = (np.array([1, 2]), np.array([2])), (np.ones(50, int), np.ones(50, int))
    task = Pairs.fitting([short, long])
    question, label = task.encode(*short)
    wrong, run_on = (task.encode(short[0], np.array(answer))[1] for answer in ([1], [2, 2]))
    puzzles = Puzzles(task, np.stack([question] * 2), np.stack([label] * 2))
    metrics = mean_scores(score_answers(puzzles, np.stack([wrong, run_on])), task)
    assert (metrics["cell"], metrics["exact"]) == (0.5, 0)

    (tmp_path / "m").write_text(MAZE)
    maze = read(tmp_path / "m", labelled=True)
    assert score_answers(maze, maze.labels)["cells"].sum() == 5 * 9


def test_a_run_that_cannot_fit_is_refused_before_it_is_allocated():
    from cmm_dist.config.loader import load_config
    from cmm_dist.errors import UserError
    from cmm_dist.training.memory import refuse_what_cannot_fit

    config = load_config("demo", ["model.mixer=mlp", "train.batch_size=1000000"])
    with pytest.raises(UserError, match="with 16,384 cells a puzzle, this run needs about"):
        refuse_what_cannot_fit(config, Pairs(16_384), 1)
