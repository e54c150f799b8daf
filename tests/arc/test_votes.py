import numpy as np
import pytest

from cmm_dist.tasks.arc.problem import Problem
from cmm_dist.tasks.arc.votes import Votes


def problem(name, *answers):
    questions = [np.array([[number]], np.uint8) for number in range(len(answers))]
    return Problem(name, [], questions, [np.array([[answer]], np.uint8) for answer in answers])


def test_votes_rank_by_count_then_halting_and_scores_are_means_within_a_task_first():
    one, three, votes = problem("one", 5), problem("three", 1, 2, 3), Votes()
    cast = {
        (one, 0): [("4", 0.9), ("5", 0.1), ("5", 0.1)],  # by count
        (three, 0): [("7", 0.2), ("1", 0.3), ("8", 0.4)],  # second, by halting
        (three, 1): [("7", 0.2), ("2", 0.1), ("8", 0.4)],  # third
        (three, 2): [("9", 0.5)],
    }
    for (task, index), each in cast.items():
        for grid, halting in each:
            votes.add(Votes.poll_of(task, task.questions[index]), grid, halting)

    scores = votes.scores([one, three])

    assert (scores["pass@1"], scores["pass@2"]) == pytest.approx((1 / 2, (1 + 1 / 3) / 2))
    assert votes.entry(three)[::2] == [
        {"attempt_1": [[8]], "attempt_2": [[1]]},
        {"attempt_1": [[9]], "attempt_2": [[9]]},
    ]
