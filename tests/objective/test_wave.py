import numpy as np
import pytest
import torch

from cmm_dist.config.loader import load_config
from cmm_dist.config.slots import lay_out
from cmm_dist.errors import UserError
from cmm_dist.model.network import network_to_train
from cmm_dist.model.recursion import Recursion
from cmm_dist.objective.segment import DryRun
from cmm_dist.tasks import get_task
from cmm_dist.tasks.maze import GOAL, PATH, START, wave

STEPS = {wave.DOWN: (1, 0), wave.LEFT: (0, -1), wave.RIGHT: (0, 1), wave.UP: (-1, 0)}


def known(task, questions, labels, hops):
    boards = (torch.from_numpy(rows).long().view(-1, *task.shape) for rows in (questions, labels))
    return wave.known_after(*boards, torch.full((len(questions),), hops), min(hops, task.seq_len))


@pytest.mark.parametrize(
    ("hops", "answer", "moves"),
    [
        (1, "S  | # |# G", "...|..v|.>G"),
        (3, "S  | # |# G", ".>v|..v|.>G"),
        (4, "S  | # |# G", ">>v|..v|.>G"),
        (5, "So | # |# G", ">>v|^.v|.>G"),
        (6, "Soo| # |# G", ">>v|^.v|.>G"),
        (50, "Soo| #o|# G", ">>v|^.v|.>G"),
    ],
)
def test_the_wave_goes_out_from_the_goal_and_the_path_comes_back(hops, answer, moves):
    task = get_task("maze", 3)
    question = task.from_text(["S   # # G"])

    answers, found = known(task, question, task.solve(question)[0], hops)

    assert task.to_text(answers.flatten()) == answer.replace("|", "")
    assert "".join(".v<>^G"[move] for move in found.flatten()) == moves.replace("|", "")


def test_the_moves_lead_along_the_benchmarks_own_path():
    task = get_task("maze", 12)
    questions, labels = task.generate(20, np.random.default_rng(0))

    answers, moves = known(task, questions, labels, 300)

    assert np.array_equal(answers.flatten(1), labels)
    for board, arrows, label in zip(questions.reshape(-1, 12, 12), moves, labels, strict=True):
        here = np.argwhere(board == START)[0]
        while board[*(here := here + STEPS[int(arrows[*here])])] != GOAL:
            board[*here] = PATH
        assert np.array_equal(board.flatten(), label)


def test_it_is_refused_for_sudoku():
    config = load_config("maze_neighbours", ["train.window=null"])
    network, cpu = network_to_train(config, get_task("sudoku", 4)), torch.device("cpu")
    dry_run = DryRun(config, lay_out(config, 1), range(2), network, torch.float32, cpu)

    with pytest.raises(UserError, match="wave is for mazes, and the data is 4x4 Sudoku"):
        dry_run.run(Recursion(network))
