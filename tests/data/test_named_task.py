"""A task that is named is never guessed, and installing one changes nothing for the others."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest

from cmm_dist import register
from cmm_dist.data.readers.sources import parse_puzzles
from cmm_dist.errors import UserError
from cmm_dist.tasks import get_task
from cmm_dist.tasks.sudoku import Sudoku
from tests.data.samples import official_csv, read, sample, save_arrays, texts
from tests.data.test_conventions import ANSWERED, MARKS, large, lines
from tests.data.test_structured import LAYOUTS, write


@dataclass(frozen=True)
class Successor(Sudoku):
    """Add one to each digit. Any Sudoku's text is also one of its boards."""

    name = title = "successor"
    sizes = range(3, 40)
    symbols, blank, vocab_size, band = "0123456789", "", 11, 1
    synonyms: ClassVar[dict[str, str]] = {".": "0"}

    def blanks(self, questions):
        return questions > 0

    def check(self, questions, answers):
        return (answers == questions % 10 + 1).all(1)

    def question_faults(self, questions):
        return {}


@pytest.fixture(autouse=True)
def installed(no_plugins):
    register("task", "successor")(Successor)


@pytest.mark.parametrize("size", [4, 6, 9])
def test_sudoku_is_read_as_before_beside_another_task_of_digits(tmp_path, size):
    puzzles = sample("sudoku", size)
    (tmp_path / "p.csv").write_text(official_csv(puzzles))
    save_arrays(tmp_path / "arrays", puzzles)
    for found in (read(tmp_path / "p.csv"), read(tmp_path / "arrays")):
        assert found.task == puzzles.task and np.array_equal(found.labels, puzzles.labels)
    with pytest.raises(UserError, match="clashing clues"):
        parse_puzzles("11" + "0" * (size * size - 2))


@pytest.mark.parametrize("size", [4, 6, 9])
def test_every_format_of_sudoku_is_read_as_before_beside_it(tmp_path, size):
    puzzles = sample("sudoku", size)
    for name, layout in (LAYOUTS | ANSWERED).items():
        found = read(write(tmp_path / "p", layout(*texts(puzzles))), labelled=True)
        assert (found.task, texts(found)) == (puzzles.task, texts(puzzles)), name


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines(large("123456789ABCDEFG")), "16x16 Sudoku"),
        (lines(large("123456789ABCDEFG"), end=""), "16x16 Sudoku"),
        (lines(large(range(1, 17), 0), " "), "16x16 Sudoku"),
        (lines(MARKS, " "), "pencil marks"),
        (
            "".join(
                d if c in (".", d) else "." for c in texts(sample())[0][0] for d in "123456789"
            ),
            "pencil marks",
        ),
        ("1." * 40, "80 cells"),
    ],
    ids=lambda text: text[:12],
)
def test_a_sudoku_that_cannot_be_read_is_refused_as_before_beside_it(text, cause):
    with pytest.raises(UserError, match=cause):
        parse_puzzles(text, get_task("sudoku", 9))


@pytest.mark.parametrize("named", ["successor", Successor(6)], ids=["by name", "by a model"])
def test_a_named_task_is_read_though_its_boards_look_like_sudoku(tmp_path, named):
    (tmp_path / "p.csv").write_text(f"question,answer\n{'01' * 18},{'12' * 18}\n")
    (tmp_path / "test").mkdir()
    np.save(tmp_path / "test/all__inputs.npy", [[1, 2] * 18])
    from_files = [read(tmp_path / name, task=named) for name in ("p.csv", "test")]
    for found in (*from_files, parse_puzzles("01" * 18, task=named)):
        assert (found.task, found.inputs.tolist()) == (Successor(6), [[1, 2] * 18])


def test_a_models_size_tells_one_grid_from_a_list_of_smaller_boards():
    text = ("0123" * 4 + "\n") * 16
    assert [len(parse_puzzles(text, Successor(size))) for size in (4, 16)] == [16, 1]


def test_many_boards_on_lines_are_not_taken_for_the_rows_of_a_larger_one():
    for line in ("0123" * 4, "0123" * 4 + "," + "1234" * 4):
        assert len(parse_puzzles(f"{line}\n" * 33, "successor")) == 33
    assert parse_puzzles((("0123" * 4 + "\n") * 16 + "\n") * 2, "successor").task.size == 16


def test_without_a_name_another_task_gets_what_no_built_in_one_reads():
    assert parse_puzzles("7" * 25).task == Successor(5)


def test_puzzles_of_another_task_or_size_are_refused_for_a_model():
    for other in (sample("sudoku", 4), sample("maze", 9)):
        with pytest.raises(UserError, match=f"on 9x9 Sudoku, and these puzzles are {other.task}"):
            parse_puzzles(texts(other)[0][0], get_task("sudoku", 9))
