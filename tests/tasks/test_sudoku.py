import itertools
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmm_dist.errors import UserError
from cmm_dist.tasks import get_task
from cmm_dist.tasks.base import hash_boards
from tests.tasks.reference import count_solutions, is_sudoku_answer

FOUR = get_task("sudoku", 4)
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=30)
seeds, sizes = st.integers(0, 2**32), st.sampled_from([4, 6, 9])


def test_tokens_are_those_of_the_official_builder():
    task = get_task("sudoku", 9)
    assert (task.seq_len, task.vocab_size, str(task)) == (81, 11, "9x9 Sudoku")
    assert task.to_text(np.array([0, 1, 2, 10, 11, -1])) == "!.19!!"
    assert get_task("sudoku", 6).box == (2, 3)
    assert task == get_task("sudoku", 9) != get_task("maze", 9)


@pytest.mark.parametrize(("name", "size", "hint"), [("sudoku", 5, "4, 6, 9"), ("go", 9, "maze")])
def test_an_unknown_task_or_size_names_the_known_ones(name, size, hint):
    with pytest.raises(UserError, match=hint):
        get_task(name, size)


@pytest.mark.parametrize(("size", "clues"), [(4, 7), (6, 16), (9, 36)])
def test_a_generated_puzzle_has_one_solution_and_the_clues_asked_for(size, clues):
    questions, labels = get_task("sudoku", size).generate(10, np.random.default_rng(0), clues)
    assert ((questions > 1).sum(1) == clues).all()
    for question, label in zip(questions.tolist(), labels.tolist(), strict=True):
        assert is_sudoku_answer(question, label, size)
        assert count_solutions(question, size) == 1


@pytest.mark.parametrize("size", [4, 6])
def test_the_solver_counts_as_plain_backtracking_does(size):
    task, rng = get_task("sudoku", size), np.random.default_rng(1)
    questions, _ = task.generate(90, rng, 0)
    questions[np.arange(60), rng.integers(size * size, size=60)] = rng.integers(1, size + 2, 60)
    questions[60:80, :size] = 1
    labels, counts = task.solve(questions)
    assert counts.tolist() == [count_solutions(q, size) for q in questions.tolist()]
    assert set(counts) == {0, 1, 2}
    assert all(is_sudoku_answer(questions[i], labels[i], size) for i in np.flatnonzero(counts))


@seeded
@given(sizes, seeds)
def test_each_symmetry_keeps_a_puzzle_valid_and_the_same_in_disguise(size, seed):
    task, rng = get_task("sudoku", size), np.random.default_rng(seed)
    question, label = task.generate(1, rng)
    questions, labels = (boards[0] for boards in task.variants(question, label, 6, rng))
    assert all(is_sudoku_answer(q, a, size) for q, a in zip(questions, labels, strict=True))
    assert ((questions > 1).sum(1) == (question > 1).sum()).all()
    assert (task.solve(questions)[1] == 1).all()
    assert (task.signature(questions) == task.signature(question)).all()
    assert (task.identity(questions) == task.identity(question)).all()


def test_4x4_grids_fall_into_the_two_known_classes_and_variants_reach_all_288():
    rows = list(itertools.permutations(range(2, 6)))
    tops = [a + b for a in rows for b in rows if not set(a[:2]) & set(b[:2])]
    grids = np.array([top + bottom for top in tops for bottom in tops], np.uint8)
    grids = grids[FOUR.check(np.ones_like(grids), grids)]
    _, firsts, class_sizes = np.unique(FOUR.identity(grids), return_index=True, return_counts=True)
    assert sorted(class_sizes) == [96, 192]
    variants, _ = FOUR.variants(grids[firsts], grids[firsts], 4000, np.random.default_rng(0))
    assert len(np.unique(hash_boards(variants))) == 288


def test_4x4_puzzles_with_four_clues_fall_into_the_13_known_classes():
    questions, _ = FOUR.generate(3000, np.random.default_rng(0), 0)
    four_clues = questions[(questions > 1).sum(1) == 4]
    assert len(set(FOUR.identity(four_clues))) == 13


@seeded
@given(sizes, seeds)
def test_the_checker_agrees_with_the_rules_on_any_tokens(size, seed):
    task, rng = get_task("sudoku", size), np.random.default_rng(seed)
    question, label = task.generate(1, rng)
    answers = np.repeat(label, 12, 0).astype(np.int64)
    cells = rng.integers(size * size, size=8)
    answers[np.arange(1, 9), cells] = [-1, 0, 1, 2, 3, size + 2, 255, 65538]
    answers[9, [0, 1]] = answers[9, [1, 0]]
    answers[10] = (answers[10] - 1) % size + 2
    answers[11] = 2
    expected = [is_sudoku_answer(question[0], answer, size) for answer in answers]
    assert task.check(np.repeat(question, 12, 0), answers).tolist() == expected


def test_a_drawing_tells_clues_from_answers_without_colour():
    question, answer = FOUR.from_text(["1...............", "1234341221434321"])
    assert FOUR.draw(question, answer).plain.splitlines()[1] == "│[1] 2 │ 3  4 │"
    assert FOUR.draw(question).plain.splitlines()[1] == "│ 1  . │ .  . │"
    assert "!4!" in FOUR.draw(question, answer[[3, *range(1, 16)]]).plain


def test_reading_checking_and_drawing_load_neither_numba_nor_torch():
    script = """
import sys
import cmm_dist.data.build, cmm_dist.data.shards.stream
from cmm_dist.data.readers.sources import parse_puzzles
for text in ("1..4341221434321,1234341221434321", "S #\\n# #\\n# G"):
    p = parse_puzzles(text)
    p.task.check(p.inputs, p.inputs), p.task.draw(p.inputs[0])
print(sorted({"numba", "torch"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
