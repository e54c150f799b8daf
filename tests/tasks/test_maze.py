import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmm_dist.tasks import get_task
from cmm_dist.tasks.maze import WALL, Maze
from tests.tasks.reference import maze_label


@pytest.mark.parametrize("split", ["train", "test"])
def test_the_labeller_gives_every_published_label(shared, split):
    folder, task = shared / "data/maze-hard" / split, get_task("maze", 30)
    questions, labels = np.load(folder / "all__inputs.npy"), np.load(folder / "all__labels.npy")
    assert len(labels) == 1000
    assert np.array_equal(task.solve(questions)[0], labels)
    assert task.check(questions, labels).all()


def test_generated_mazes_have_the_statistics_of_maze_hard():
    questions, labels = get_task("maze", 30).generate(30, np.random.default_rng(0))
    walls, moves = (questions == 1).mean(1), (labels == 5).sum(1) + 1
    assert 0.28 <= walls.min() <= walls.max() <= 0.45
    assert 109 <= moves.min() <= moves.max() <= 153


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(st.integers(5, 12), st.integers(0, 2**32))
def test_each_turned_maze_is_labelled_anew_by_the_benchmarks_rule(size, seed):
    task, rng = get_task("maze", size), np.random.default_rng(seed)
    question, label = task.generate(1, rng)
    assert (label == 5).sum() >= size
    questions, labels = (boards[0] for boards in task.variants(question, label, 7, rng))
    grid = question.reshape(size, size)
    turns = {np.rot90(side, k).tobytes() for side in (grid, grid.T) for k in range(4)}
    assert {q.tobytes() for q in [*questions, question]} == turns
    assert labels.tolist() == [maze_label(q, size) for q in questions.tolist()]
    assert (task.identity(questions) == task.identity(question)).all()


@pytest.mark.parametrize(
    ("answer", "right"),
    [
        ("Sooo| # o|   G|####", True),
        ("S   |o#  |oooG|####", True),
        ("Soo | #o |  oG|####", True),
        ("S   | #  |   G|####", False),
        ("Sooo|o# o|   G|####", False),
        ("Soo |o# o|   G|####", False),
        ("Sooo| #oo|  oG|####", False),
        ("So  | ooo|   G|####", False),
        ("Sooo| # o|   G|### ", False),
        ("oooo| # o|   G|####", False),
        ("Sooo| # o|  ?G|####", False),
    ],
)
def test_the_checker_takes_any_shortest_path_and_nothing_else(answer, right):
    task = get_task("maze", 4)
    question, answer = task.from_text(["S    #     G####", answer.replace("|", "")])
    assert task.check(question[None], answer[None]).tolist() == [right]


def test_a_path_does_not_wrap_round_the_edge():
    task = get_task("maze", 3)
    assert task.solve(task.from_text(["##SG#####"]))[1].tolist() == [0]


def test_a_drawing_shows_the_path_and_marks_a_changed_wall():
    task = get_task("maze", 2)
    question, answer = task.from_text(["S #G", "SooG"])
    assert task.draw(question, answer).plain.splitlines()[1:3] == ["│S o │", "│! G │"]


@pytest.mark.parametrize("side", [2, 6, 14])
def test_a_window_has_walls_of_the_maze_new_ends_and_their_label(side):
    task, small, rng = Maze(14), Maze(side), np.random.default_rng(0)
    (question,), _ = task.generate(1, rng)
    parts = np.lib.stride_tricks.sliding_window_view(question.reshape(14, 14) == WALL, (side, side))

    windows = [task.window(question, side, rng) for _ in range(30)]

    inputs, labels = map(np.stack, zip(*windows, strict=True))
    assert small.question_faults(inputs) == {} and small.check(inputs, labels).all()
    assert len(np.unique(inputs, axis=0)) > 8
    for walls in inputs.reshape(-1, side, side) == WALL:
        assert (parts == walls).all((2, 3)).any()


def test_a_maze_of_nothing_but_walls_and_its_ends_still_has_a_window():
    task = Maze(6)
    question = task.from_text(["#" * 20 + "SG" + "#" * 14])[0]

    inputs, label = task.window(question, 3, np.random.default_rng(0))

    assert Maze(3).check(inputs[None], label[None]).all()
