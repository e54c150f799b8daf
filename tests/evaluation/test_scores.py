import numpy as np
import pytest
from scipy.stats import binomtest

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.evaluation.scores import (
    join_rows,
    mean_scores,
    score_answers,
    summarise_scores,
    wilson,
)
from cmm_dist.tasks import get_task
from tests.evaluation.stand_ins import SUDOKU, make_puzzles


def means(puzzles, answers):
    return mean_scores(score_answers(puzzles, answers), puzzles.task)


def test_exact_cell_and_blank_accuracy_of_a_worked_example():
    label = SUDOKU.from_text(["1234341221434321"] * 2)
    questions = SUDOKU.from_text(["....341221434321", "......1221434321"])
    answers = SUDOKU.from_text(["1234341221434321", "2134341221434322"])
    metrics = means(Puzzles(SUDOKU, questions, label), answers)
    shares = {"exact": 0.5, "valid": 0.5, "cell": 29 / 32, "blank_cell": 8 / 10}
    assert metrics == {"puzzles": 2, **shares}


def test_another_solution_of_a_sudoku_is_valid_but_not_exact():
    questions = SUDOKU.from_text(["..343412..434321"] * 2)
    answers = SUDOKU.from_text(["1234341221434321", "2134341212434321"])
    metrics = means(Puzzles(SUDOKU, questions, answers[[0, 0]]), answers)
    assert (metrics["exact"], metrics["valid"]) == (0.5, 1)


def test_another_shortest_path_counts_as_one_but_not_as_exact():
    maze = get_task("maze", 2)
    puzzles = Puzzles(maze, maze.from_text(["S  G"] * 3), maze.from_text(["S oG"] * 3))
    metrics = means(puzzles, maze.from_text(["S oG", "So G", "SooG"]))
    assert (metrics["exact"], metrics["shortest_path"]) == (1 / 3, 2 / 3)
    assert metrics["valid"] == 2 / 3


def test_the_rows_of_parts_give_the_scores_of_the_whole():
    puzzles = make_puzzles(9)
    answers = np.where(np.arange(9)[:, None] % 2, puzzles.inputs, puzzles.labels)
    parts = [score_answers(puzzles[rows], answers[rows]) for rows in np.split(np.arange(9), [0, 4])]
    assert mean_scores(join_rows(parts), SUDOKU) == means(puzzles, answers)
    assert means(puzzles, answers)["exact"] == 5 / 9


@pytest.mark.parametrize(
    ("hits", "trials", "interval"), [(5, 10, (0.2366, 0.7634)), (0, 10, (0, 0.2775))]
)
def test_wilsons_interval_has_its_textbook_values(hits, trials, interval):
    assert wilson(hits / trials, trials) == pytest.approx(interval, abs=1e-4)
    assert wilson(hits / trials, trials) == pytest.approx(
        binomtest(hits, trials).proportion_ci(method="wilson")
    )


def test_cell_intervals_are_as_wide_as_a_bootstrap_over_puzzles():
    puzzles, random = make_puzzles(400), np.random.default_rng(0)
    wrong = (random.random((400, 1)) < 0.4) & (random.random((400, 16)) < 0.8)
    intervals = summarise_scores(
        score_answers(puzzles, np.where(wrong, 0, puzzles.labels)), SUDOKU
    )["intervals"]
    draws = random.integers(400, size=(2000, 400))
    for name, counted in (("cell", puzzles.inputs > 0), ("blank_cell", puzzles.inputs == 1)):
        shares = (counted & ~wrong).sum(1)[draws].sum(1) / counted.sum(1)[draws].sum(1)
        assert intervals[name] == pytest.approx(np.quantile(shares, [0.025, 0.975]), abs=0.005)
