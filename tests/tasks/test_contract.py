"""A task whose code contradicts itself is refused before any shards are written."""

from dataclasses import dataclass

import numpy as np
import pytest

import cmm_dist
from cmm_dist.errors import UserError
from cmm_dist.tasks import Task
from cmm_dist.tasks.sudoku import Sudoku
from tests.data.samples import sample, texts


def shift(**members):
    """Each cell takes the next of three symbols."""

    def generate(self, count, rng):
        questions = rng.integers(1, 4, (count, self.seq_len))
        return questions, questions % 3 + 1

    def check(self, questions, answers):
        return (answers == questions % 3 + 1).all(1)

    sound = {"name": "shift", "symbols": "abc", "generate": generate, "check": check}
    return type("Shift", (Task,), sound | members)


def build(folder, **flags):
    flags = {"task": "shift", "generate": True, "size": 4, "count": 20, "test_count": 5} | flags
    return cmm_dist.build_shards(folder / "shards", **flags)


def test_a_task_that_keeps_its_contract_is_built(tmp_path):
    shift(
        symmetries=lambda _, boards: [boards[:, ::-1]],
        metrics=["first"],
        ranked_by=["first", "valid"],
        first=lambda _, questions, labels, answers: labels[:, 0] == answers[:, 0],
    )
    assert build(tmp_path).is_dir()


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"symmetries": lambda _, b: [np.where(b == 3, 3, 3 - b)]}, "its `symmetries` made: 20 of"),
        ({"symmetries": lambda _, b: [b.astype(int) + 256]}, "`symmetries` .* beyond its symbols"),
        ({"generate": lambda _, n, rng: (np.ones((n, 16), int),) * 2}, "its `generate` made"),
        ({"generate": lambda _, n, rng: (np.full((n, 16), 257),) * 2}, "tokens from 1 to 3"),
        ({"check": lambda _, q, a: (a == q % 3 + 1).all()}, r"`check` .* bool of shape \[\]"),
        ({"check": lambda _, q, a: a == q % 3 + 1}, r"`check` .* shape \[2, 16\]"),
        ({"check": lambda _, q, a: (a == q % 3 + 1).mean(1) / 2}, "True or False .* gives 0.5"),
        ({"metrics": ["m"], "m": lambda *_: 0.5}, "`m` of shift must give a number"),
        ({"metrics": ["m"], "m": lambda _, q, b, a: (a == b).sum(1)}, "from 0 to 1 .* gives 16"),
        ({"metrics": ["m"], "m": lambda _, q, b, a: np.full(len(a), np.nan)}, "gives nan"),
        ({"metrics": ["m"]}, "names `m`, which is not a method"),
        ({"metrics": ["exact"], "exact": lambda *_: 0}, "`exact` of shift has a built-in's name"),
        ({"ranked_by": ["exakt"]}, "names `exakt`, and its scores are exact, cell, halting, valid"),
    ],
)
def test_a_broken_promise_is_named_and_nothing_is_written(tmp_path, members, cause):
    shift(**members)
    with pytest.raises(UserError, match=cause):
        build(tmp_path)
    assert not (tmp_path / "shards").exists()


def test_labels_from_a_parents_solver_must_obey_a_subclasss_rule(tmp_path):
    class Corner(Sudoku):
        name = "corner"

        def check(self, questions, answers):
            return super().check(questions, answers) & (answers[:, 0] != answers[:, -1])

    (tmp_path / "p.txt").write_text("\n".join(texts(sample("sudoku", 4, 30))[0]))
    with pytest.raises(UserError, match="refuses labels that its `solve` made"):
        cmm_dist.build_shards(tmp_path / "s", task="corner", train=tmp_path / "p.txt", augment=0)


def test_a_subclass_is_refused_at_a_size_that_its_parents_checker_was_not_written_for(tmp_path):
    @dataclass(frozen=True)
    class Large(Sudoku):
        name, sizes, symbols, box = "large", (16,), ".123456789ABCDEFG", (4, 4)
        default_variants = max_variants = 0

    with pytest.raises(UserError, match="side 16, and inherits a `check` that Sudoku wrote"):
        build(tmp_path, task="large", size=16)
    rows, columns = np.divmod(np.arange(256), 16)
    board = ((rows * 4 + rows // 4 + columns) % 16 + 2)[None]
    blank = np.ones_like(board)
    assert Large(16).check(blank, board) and not Large(16).check(blank, np.minimum(board, 16))
