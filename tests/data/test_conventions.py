"""What is no puzzle never counts as one, and what cannot be read gets its true cause."""

import json

import numpy as np
import pytest

from cmm_dist import cli
from cmm_dist.data.puzzles import Puzzles, block_rows
from cmm_dist.data.readers.sources import parse_puzzles
from cmm_dist.errors import UserError
from tests.data.samples import read, sample, save_arrays, texts, warnings_logged
from tests.data.test_reader import ANSWER, GOOD, grid, rows_of

OTHER = "4321214334121234"
ANSWERED = {
    "under": lambda q, a: "".join(f"{x}\n{y}\n" for x, y in zip(q, a, strict=True)),
    "above": lambda q, a: "".join(f"{y}\n{x}\n" for x, y in zip(q, a, strict=True)),
    "at the end": lambda q, a: "\n".join([*q, "", "Solutions:", *a]),
    "titled": lambda q, a: "".join(f"Puzzle\n{x}\nSolution\n{y}\n" for x, y in zip(q, a)),  # noqa: B905
    "with facts": lambda q, a: "".join(
        f"{x}\n{y}\nGivens: 25\n" for x, y in zip(q, a, strict=True)
    ),
    "grids": lambda q, a: "".join(f"{grid(x)}\n{grid(y)}\n" for x, y in zip(q, a, strict=True)),
}


@pytest.mark.parametrize("layout", ANSWERED)
@pytest.mark.parametrize("task", [("sudoku", 9), ("sudoku", 4), ("maze", 8)])
def test_an_answer_among_the_puzzles_is_a_label(task, layout):
    puzzles = sample(*task)
    found = parse_puzzles(ANSWERED[layout](*texts(puzzles)))
    assert np.array_equal(found.inputs, puzzles.inputs)
    assert np.array_equal(found.labels, puzzles.labels)


def test_an_answer_finds_its_puzzle_across_two_blocks():
    pairs = block_rows(sample("sudoku", 4).task)
    found = parse_puzzles(f"{GOOD},{ANSWER}\n" + f"{GOOD}\n{ANSWER}\n" * pairs)
    assert texts(found) == ([GOOD] * (pairs + 1), [ANSWER] * (pairs + 1))


@pytest.mark.parametrize(
    ("lines", "warning"),
    [
        ([f"{GOOD},{ANSWER}", f"..343412..434321,{ANSWER}"], "several solutions to 1 of 2 "),
        ([GOOD, GOOD], ""),
    ],
)
def test_puzzles_that_would_bend_a_score_are_warned_of(tmp_path, lines, warning):
    (path := tmp_path / "p.txt").write_text("\n".join(lines))
    with warnings_logged() as warnings:
        assert len(read(path, labelled=True)) == 2
    assert [warning.format(path) in line for line in warnings] == [True] * bool(warning)


@pytest.mark.parametrize("finished", [OTHER, f"{ANSWER},{ANSWER}"])
def test_a_board_with_no_blank_is_never_scored(tmp_path, finished):
    (path := tmp_path / "p.txt").write_text(f"{GOOD},{ANSWER}\n{finished}")
    with pytest.raises(UserError, match="line 2: the board has no blank"):
        read(path, labelled=True)
    assert texts(read(path, labelled=True, skip_bad=True)) == ([GOOD], [ANSWER])


def test_a_long_file_is_searched_for_other_solutions_when_it_is_scored(tmp_path):
    (path := tmp_path / "p").write_text(f"{GOOD},{ANSWER}\n" * 2000 + f"..343412..434321,{ANSWER}")
    with warnings_logged() as warnings:
        read(path, labelled=True, task=sample("sudoku", 4).task)
    assert [line.split(" labelled")[0] for line in warnings] == ["several solutions to 1 of 2,001"]


def test_shards_warn_when_they_are_built_and_when_they_are_scored(tmp_path, capsys):
    (tmp_path / "p.txt").write_text(f"..343412..434321,{ANSWER}\n{GOOD},{ANSWER}\n")
    flags = ["--test", tmp_path / "p.txt", "--out", tmp_path / "s"]
    assert cli.main(["shards", *map(str, flags)]) == 0
    with warnings_logged() as warnings:
        read(tmp_path / "s", labelled=True)
    for text in (capsys.readouterr().err, " ".join(warnings)):
        assert "several solutions to 1 of 2" in text


@pytest.mark.parametrize(
    "text",
    [
        f"[Puzzle]\n{grid(GOOD)}[State]\n{grid('12' + GOOD[2:])}",
        f"#A me\n[State]\n{grid(ANSWER)}\n[Puzzle]\n{grid(GOOD)}",
        json.dumps({"puzzle": GOOD, "state": "12" + GOOD[2:]}),
    ],
)
def test_a_saved_state_is_no_puzzle(text):
    found = parse_puzzles(text)
    assert [found.task.to_text(board) for board in found.inputs] == [GOOD]


def test_an_opensudoku_game_in_progress_gives_its_clues():
    question, answer = (boards[0] for boards in texts(sample()))
    cells = "".join(f"{a}|-|{int(q == '.')}|" for q, a in zip(question, answer, strict=True))
    found = parse_puzzles(f'<opensudoku><game data="version: 1&#10;{cells}"/></opensudoku>')
    assert np.array_equal(found.inputs, sample().inputs[:1])


@pytest.mark.parametrize("shift", [-1, 0, 1], ids=["digits", "HRM", "nano-trm"])
@pytest.mark.parametrize("size", [4, 9])
def test_an_array_folder_is_read_in_each_encoding(tmp_path, size, shift):
    puzzles = sample("sudoku", size)
    shifted = (boards.astype(int) + shift for boards in (puzzles.inputs, puzzles.labels))
    save_arrays(tmp_path / "test", Puzzles(puzzles.task, *shifted))
    assert texts(read(tmp_path)) == texts(puzzles)


def test_a_maze_with_e_for_its_goal_and_x_for_its_path_is_its_own_label():
    puzzles = sample("maze", 7)
    text = "\n".join(grid(a).replace("G", "E").replace("o", "X") for a in texts(puzzles)[1])
    assert texts(parse_puzzles(text)) == texts(puzzles)


@pytest.mark.parametrize("word", ["NaN", "null", "#N/A"])
def test_a_programs_word_for_nothing_is_a_missing_answer(tmp_path, word):
    (path := tmp_path / "p.csv").write_text(f"question,answer\n{GOOD},{word}\n")
    with warnings_logged() as warnings:
        assert texts(read(path, labelled=True)) == ([GOOD], [ANSWER])
    assert warnings == [f"{path}, line 2: {word} is read as a missing answer"]


@pytest.mark.parametrize("size", [4, 9])
@pytest.mark.parametrize("between", [" ", ",", ", ", "\t"])
def test_minus_one_is_a_blank_among_cells_that_stand_apart(size, between):
    puzzles = sample("sudoku", size)
    for rows in (rows_of, lambda board: [board]):
        text = "\n".join(lines(rows(board), between) for board in texts(puzzles)[0])
        assert np.array_equal(parse_puzzles(text.replace(".", "-1")).inputs, puzzles.inputs)


def test_a_dash_before_a_one_is_still_a_blank_and_a_clue():
    found = parse_puzzles("-1 2-\n-- --\n-- -1\n1- --\n")
    assert found.task.to_text(found.inputs[0]) == ".12........11..."


def test_a_named_column_may_hold_boards_that_are_smaller_than_4x4():
    assert texts(parse_puzzles("question,answer\nS  G,S oG\n")) == (["S  G"], ["S oG"])


def test_a_row_with_a_column_for_each_cell_of_a_puzzle_and_its_answer_is_refused():
    with pytest.raises(UserError, match="line 1: wrong length: 32 cells"):
        parse_puzzles(",".join(GOOD + ANSWER))


def test_a_maze_in_json_may_be_written_in_tokens():
    mazes = sample("maze", 6)
    found = parse_puzzles(json.dumps({"inputs": mazes.inputs.tolist()}))
    assert (found.task, found.inputs.tolist()) == (mazes.task, mazes.inputs.tolist())


def large(symbols, blank="."):
    side, box = len(symbols), round(len(symbols) ** 0.5)
    return [
        [
            symbols[(r * box + r // box + c) % side] if (r + 2 * c) % 3 else blank
            for c in range(side)
        ]
        for r in range(side)
    ]


def lines(rows, between="", end="\n"):
    return "".join(between.join(map(str, row)) + end for row in rows)


MARKS = [[cell.replace(".", "2479") for cell in row] for row in rows_of(texts(sample())[0][0])]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines(large("123456789ABCDEFG")), "16x16 Sudoku, and the task sudoku has side 4, 6 or 9"),
        (lines(large("ABCDEFGHIJKLMNOP"), end=""), "16x16 Sudoku"),
        (lines(large(range(1, 17), 0), " "), "16x16 Sudoku"),
        (lines(large(range(1, 17), 0), ","), "16x16 Sudoku"),
        (json.dumps({"puzzle": large(range(1, 17), 0)}), "16x16 Sudoku"),
        (lines(large(range(1, 26)), " "), "25x25 Sudoku"),
        (lines(MARKS, " "), "pencil marks"),
        (lines(MARKS, " ", " "), "pencil marks"),
    ],
    ids=lambda text: text[:16],
)
@pytest.mark.parametrize("skip_bad", [False, True])
def test_a_puzzle_of_a_form_that_is_not_read_is_called_what_it_is(tmp_path, text, cause, skip_bad):
    (tmp_path / "p").write_text(text)
    with pytest.raises(UserError, match=cause):
        read(tmp_path / "p", skip_bad=skip_bad, task="sudoku" if "Sudoku" in cause else None)


def test_a_grid_map_is_asked_for_its_ends():
    with pytest.raises(UserError, match="line 1: the maze has no start and no goal"):
        parse_puzzles(".#..\n..#.\n#...\n")
