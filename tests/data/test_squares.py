"""Sudoku of any side, Latin squares and graphs are read, and answered in the user's own terms."""

import json

import numpy as np
import pytest
from PIL import Image, ImageDraw

from cmm_dist.cli import main
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.readers.sources import open_questions
from cmm_dist.errors import UserError
from tests.data.samples import read, sample, texts
from tests.data.test_conventions import lines
from tests.data.test_reader import grid
from tests.data.test_structured import write
from tests.tasks.test_groups import board, decoded


@pytest.fixture
def file(tmp_path):
    return tmp_path / "p"


def opened(file, text, **hints):
    """As `cmm solve` opens it when no model is named."""
    return Puzzles.join(list(open_questions(write(file, text), hints=hints)))


def solved(capsys, file, text, *flags):
    status = main(["solve", str(write(file, text)), "--json", "--compile=false", *flags])
    return status, json.loads(capsys.readouterr().out)["answer"]


@pytest.mark.parametrize(("side", "high"), [(4, 2), (6, 2), (8, 2), (10, 2), (16, 4), (36, 6)])
@pytest.mark.parametrize("blank", ["0", ".", "-1", "x", "_"])
def test_a_sudoku_of_any_side_takes_the_same_blanks(file, side, high, blank):
    clues, answer = board(side, high)
    (puzzle,) = decoded(opened(file, lines(np.where(clues, clues.astype(str), blank), " ")))
    assert puzzle.clues.tolist() == clues.ravel().tolist()
    assert len(puzzle.groups) == 3 * side and not puzzle.answer_fault(answer.ravel())


@pytest.mark.parametrize(("side", "high"), [(9, 3), (16, 4)])
def test_a_sudoku_that_is_numbered_from_zero_is_answered_so(file, side, high):
    clues, answer = board(side, high)
    for text in (lines(clues - 1, " "), json.dumps((clues - 1).tolist())):
        (puzzle,) = decoded(opened(file, text))
        assert puzzle.clues.tolist() == clues.ravel().tolist()
        assert puzzle.written(answer.ravel()) == (answer - 1).tolist()
    with pytest.raises(UserError, match="the task groups reads it"):
        read(file, task="sudoku")


@pytest.mark.parametrize("mark", ["\t", ",", ";"])
@pytest.mark.parametrize("blank", ["0", ""])
def test_a_separator_may_end_each_row(file, mark, blank):
    text = "\n".join(grid(q, mark, mark + "\n") for q in texts(sample())[0]).replace(".", blank)
    assert np.array_equal(read(write(file, text)).inputs, sample().inputs)
    clues, _ = board(16, 4)
    text = lines(np.where(clues, clues.astype(str), blank), mark, mark + "\n")
    assert decoded(opened(file, text))[0].clues.tolist() == clues.ravel().tolist()


@pytest.mark.parametrize("size", [4, 6])
def test_a_small_sudoku_is_solved_by_the_shipped_groups_model(file, capsys, size):
    question, answer = (boards[0] for boards in texts(sample("sudoku", size)))
    status, rows = solved(capsys, file, grid(question, " "))
    assert (status, "".join(map(str, np.ravel(rows)))) == (0, answer)


@pytest.mark.parametrize("side", [5, 6, 9])
def test_a_latin_square_needs_its_option_and_the_error_says_so(file, capsys, side):
    answer = (np.arange(side)[:, None] + np.arange(side)) % side + 1
    text = lines(answer * (1 - np.eye(side, dtype=int)), " ")
    with pytest.raises(UserError, match="--option kind=latin"):
        opened(file, text)
    assert solved(capsys, file, text, "--option=kind=latin") == (0, answer.tolist())


def test_a_wrong_length_names_all_the_sizes_that_are_read(file):
    with pytest.raises(UserError, match=r"80 cells, but .* 16, 36 or 81 cells.*any side up to 64"):
        opened(file, "1." * 40)


PATH = [(0, 1), (1, 2), (2, 3)]


@pytest.mark.parametrize(
    "text",
    [
        "p edge 4 4\ne 1 2\ne 2 2\ne 2 3\ne 3 4\n",
        "0 1\n1 2\n2 3\n",
        "# a path\n1\t2\n3\t2\n2\t1\n3\t4\n",
        "source,target\n0,1\n1,2\n2,3\n",
        "0 1 {}\n1 2 {'weight': 2}\n2 3 {}\n",
    ],
    ids=["DIMACS with a loop", "from 0", "from 1", "CSV", "NetworkX"],
)
@pytest.mark.parametrize("option", ["colours", "colors"])
def test_a_graph_is_read_from_each_of_its_forms(file, text, option):
    (puzzle,) = decoded(opened(file, text, **{option: 2}))
    assert (puzzle.values, len(puzzle.clues), [*map(tuple, puzzle.groups)]) == (2, 4, PATH)
    with pytest.raises(UserError, match="--option colours=3"):
        opened(file, text)


def test_a_first_line_that_may_count_nodes_and_edges_is_not_taken_for_an_edge(file):
    with pytest.raises(UserError, match="line 1: this line could be an edge, or the numbers"):
        opened(file, "4 3\n1 2\n2 3\n3 4\n", colours=2)


@pytest.mark.parametrize("text", ["p edge 6 1\ne 5 6\n", "5 6\n", "0 1\n5 6\n"])
def test_a_clash_is_named_by_the_files_own_nodes(file, text):
    found = opened(file, text, colours=2)
    answer = np.full(found.task.seq_len, 2)
    answer[0] = 3
    assert "node 5 and node 6 are joined" in found.task.answer_fault(found.inputs[0], answer)


def test_an_odd_cycle_from_an_edge_list_is_coloured(file, capsys):
    edges = [(node, (node + 1) % 7) for node in range(7)]
    status, colours = solved(capsys, file, lines(edges, " "), "--option=colors=3")
    assert status == 0 and all(colours[a] != colours[b] for a, b in edges)


def test_a_line_drawing_is_called_what_it_is(tmp_path):
    picture = Image.new("L", (60, 60), "white")
    ImageDraw.Draw(picture).line([(20, 5), (55, 5), (55, 55), (30, 55), (30, 21)], "black")
    picture.save(tmp_path / "m.png")
    with pytest.raises(UserError, match="line drawings are not read"):
        read(tmp_path / "m.png")
