import numpy as np

from cmm_dist.data.shards.tars import read_split
from cmm_dist.evaluation.unroll import History, found_and_lost


def test_an_answer_is_lost_if_it_was_right_once_and_is_wrong_at_the_end(tiny_shards):
    (puzzles,) = read_split(tiny_shards, "test", 4)
    # Never found; found and kept; found and lost; lost and found again.
    right = np.array([[0, 0, 1, 1], [0, 1, 1, 0], [0, 1, 0, 1]], bool)
    answers = np.where(right[..., None], puzzles.labels, puzzles.inputs)

    assert found_and_lost(puzzles, History(answers, right)).tolist() == [3, 1]


def test_the_halting_head_picks_its_first_stop_or_else_the_last_answer():
    answers = np.arange(6).reshape(3, 2, 1)
    halts = np.array([[0, 0], [1, 0], [1, 0]], bool)

    assert History(answers, halts).halting_pick().tolist() == [[2], [5]]
