"""Puzzles of groups: their rules, their generator and their files."""

import io
import itertools
import json
import sys

import numpy as np
import pytest
import torch

from cmm_dist.cli import main
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.readers.sources import open_puzzles, parse_puzzles
from cmm_dist.data.shards.tars import read_split
from cmm_dist.errors import UserError
from cmm_dist.tasks import get_task
from cmm_dist.tasks.groups.puzzle import Puzzle

SMALL = {"values": 3, "input": [1, 0, 0, 0], "groups": [[0, 1, 2], [2, 3]], "output": [1, 2, 3, 1]}
NESTED = {"values": 2, "input": [[0, 2], [0, 0]], "groups": [[0, 1], [2, 3], [0, 2], [1, 3]]}
TRIANGLE = "c a comment\np edge 4 4\ne 1 2\ne 2 3\ne 3 1\ne 2 1\n"


def jsonl(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def decoded(puzzles):
    labels = [None] * len(puzzles) if puzzles.labels is None else puzzles.labels
    return list(map(puzzles.task.decode, puzzles.inputs, labels))


def read(path, text, **how):
    path.write_text(text)
    return decoded(Puzzles.join(list(open_puzzles(path, labelled=True, **how))))


def generated(kinds, count=3, clues=None):
    task = get_task("groups", 9, {"kinds": kinds})
    return Puzzles(task, *task.generate(count, np.random.default_rng(0), clues))


def solutions(puzzle):
    """By plain backtracking."""
    peers = [{c for g in puzzle.groups if n in g for c in g} for n in range(len(puzzle.clues))]

    def fill(cells):
        open_to = {
            n: {*range(1, puzzle.values + 1)} - {cells[c] for c in peers[n]}
            for n, value in enumerate(cells)
            if not value
        }
        if not open_to:
            yield cells
            return
        n = min(open_to, key=lambda n: len(open_to[n]))
        for value in open_to[n]:
            yield from fill([*cells[:n], value, *cells[n + 1 :]])

    return fill(puzzle.clues.tolist())


@pytest.mark.parametrize("kind", [np.asarray, lambda rows: torch.tensor(rows).long()])
def test_the_checker_accepts_just_the_answers_that_obey_the_rules(kind):
    puzzles = parse_puzzles(
        jsonl(SMALL, {"values": 4, "input": [0] * 5, "groups": [[*range(4)]] * 2})
    )
    answers = np.zeros((6**4, puzzles.task.seq_len), int)
    answers[:, :4] = list(itertools.product(range(6), repeat=4))

    accepted = puzzles.task.check(kind(puzzles.inputs[[0] * len(answers)]), kind(answers))

    expected = [[1, 2, 3, 1], [1, 2, 3, 2], [1, 3, 2, 1], [1, 3, 2, 3]]
    assert (answers[accepted, :4] - 1).tolist() == expected


@pytest.mark.parametrize(
    ("kind", "cells", "groups"),
    [
        ("sudoku:6", 36, 18),
        ("jigsaw:5", 25, 15),
        ("diagonal:6", 36, 20),
        ("latin:5", 25, 10),
        ("samurai:4", 64, 56),
    ],
)
def test_a_generated_board_has_one_solution_which_is_its_label(kind, cells, groups):
    for puzzle in decoded(generated(kind)):
        assert (len(puzzle.clues), len(puzzle.groups)) == (cells, groups)
        assert (puzzle.clues == 0).sum() > cells / 2
        assert list(solutions(puzzle)) == [puzzle.answer.tolist()]


def test_a_jigsaws_regions_tile_the_board_in_one_piece_each():
    layouts = [puzzle.groups[18:] for puzzle in decoded(generated("jigsaw", clues=70))]

    assert len({str(layout) for layout in layouts}) == 3
    for layout in layouts:
        assert sorted(itertools.chain(*layout)) == list(range(81))
        for region in layout:
            places = np.stack(np.divmod(region, 9), 1)
            near = np.abs(places[:, None] - places).sum(2) <= 1
            assert np.linalg.matrix_power(near.astype(int), 8).all()


@pytest.mark.parametrize("kind", ["colouring:20", "flat:20"])
def test_a_generated_graph_can_be_coloured_and_has_no_label(kind):
    for puzzle in decoded(generated(kind)):
        assert len({frozenset(edge) for edge in puzzle.groups}) == 46
        assert puzzle.answer is None and next(solutions(puzzle))


def test_puzzles_of_unlike_sizes_share_shards_with_valid_variants(tmp_path):
    (tmp_path / "p.jsonl").write_text(jsonl(SMALL, NESTED))
    flags = [
        f"--train={tmp_path / 'p.jsonl'}",
        f"--out={tmp_path / 's'}",
        "--augment=4",
        "--reveal=1",
    ]

    assert main(["shards", *flags]) == 0

    found = decoded(Puzzles.join(list(read_split(tmp_path / "s", "train"))))
    assert [p.groups for p in found[:2]] == [SMALL["groups"], NESTED["groups"]]
    assert [p.answer is None for p in found] == [False, True] * 5
    assert [len(list(solutions(p.checked()))) for p in found[1::2]] == [1] * 5


def test_a_puzzle_with_other_values_and_its_groups_reordered_is_the_same():
    same = SMALL | {"input": [3, 0, 0, 0], "groups": [[3, 2], [1, 0, 2]], "output": None}
    puzzles = parse_puzzles(jsonl(SMALL, same, same | {"input": [0, 0, 3, 0]}))

    first, second, third = puzzles.task.identity(puzzles.inputs)
    assert first == second != third


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"groups": [[0, 4]]}, "group 0 has the cell 4, and the cells are numbered from 0 to 3"),
        ({"groups": [[0, 1], [-1, 0]]}, "group 1 has the cell -1"),
        ({"groups": [[0, 1, 2, 3]]}, "4 cells, which cannot all differ with 3 values"),
        ({"groups": [[1, 1]]}, "the cell 1 twice"),
        ({"groups": [0, 1]}, "list of lists"),
        ({"input": [1, 0, 1, 0]}, "clashing clues: cell 0 and cell 2 share group 0"),
        ({"input": [4, 0, 0, 0]}, "a clue is 4"),
        ({"input": [[1, 0], [0]]}, "differ in length"),
        ({"input": [1.5, 0, 0, 0]}, "whole numbers"),
        ({"input": [0] * 10_001}, "10,001 cells, and the limit is 10,000"),
        ({"values": 101}, "the limit is 100"),
        ({"values": "3"}, "`values` is how many"),
        ({"output": [1, 2, 3, 3]}, "the answer breaks the rules: cell 2 and cell 3"),
        ({"output": [2, 1, 3, 1]}, "contradicts the clue at cell 0"),
        ({"output": [1, 2, 3]}, "the output has 3 cells"),
    ],
    ids=lambda given: str(given)[:24],
)
def test_a_bad_puzzle_is_named_with_its_line_or_skipped(tmp_path, change, cause):
    text = jsonl(SMALL, SMALL | change, NESTED)

    with pytest.raises(UserError, match=f"line 2: .*{cause}"):
        read(tmp_path / "p", text)
    assert [p.values for p in read(tmp_path / "p", text, skip_bad=True)] == [3, 2]


def test_groups_are_known_on_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(jsonl(NESTED).encode())))

    (block,) = open_puzzles("-", labelled=False)

    assert block.task.express(block.inputs[0]) == NESTED["input"]


def test_a_dimacs_graph_is_read_with_the_colours_that_are_given(tmp_path):
    first, second = read(tmp_path / "g.col", TRIANGLE + "p col 2 2\ne 2 1\n", hints={"colours": 5})

    assert (first.values, first.clues.tolist()) == (5, [0] * 4)
    assert (first.groups, second.groups) == ([[0, 1], [1, 2], [0, 2]], [[0, 1]])


@pytest.mark.parametrize(
    ("text", "hints", "cause"),
    [
        (TRIANGLE, {}, "--option colours=3"),
        (TRIANGLE + "e 2 5\n", {"colours": 3}, "line 7: .* from 1 to 4, not 5"),
        (TRIANGLE + "e 2\n", {"colours": 3}, "line 7: 'e 2' is no edge"),
        ("p edge 4 9\ne 1 2\n", {"colours": 3}, "should have 9 edges, and has 1"),
        (jsonl(SMALL), {"colours": 3}, "for graphs in DIMACS's form"),
    ],
    ids=range(5),
)
def test_a_bad_graph_is_named(tmp_path, text, hints, cause):
    with pytest.raises(UserError, match=cause):
        read(tmp_path / "g.col", text, hints=hints)


def board(side, high):
    """A solved Sudoku whose boxes are `high` rows high, and the same with a third of it blank."""
    r, c = np.indices((side, side))
    solved = (r % high * (side // high) + r // high + c) % side + 1
    return solved * ((r + 2 * c) % 3 > 0), solved


def written(cells, symbols, blank=".", between="", end="\n"):
    return "".join(between.join([blank, *symbols][v] for v in row) + end for row in cells)


def ruled(cells, symbols):
    rows = [
        " | ".join(" ".join(row[at : at + 4]) for at in range(0, 16, 4))
        for row in written(cells, symbols).split()
    ]
    bands = ["\n".join(rows[at : at + 4]) for at in range(0, 16, 4)]
    return "Puzzle 1\n" + "\n--------+--------\n".join(bands)


NUMBERS, LETTERS = [str(n) for n in range(1, 26)], "ABCDEFGHIJKLMNOPQRSTUVWXY"


@pytest.mark.parametrize(
    ("side", "high", "write"),
    [
        (16, 4, lambda b: written(b, "123456789ABCDEFG")),
        (16, 4, lambda b: written(b, "123456789abcdefg", "0", end="")),
        (16, 4, lambda b: written(b, "0123456789ABCDEF", "-", " ")),
        (16, 4, lambda b: ruled(b, LETTERS)),
        (16, 4, lambda b: written(b, NUMBERS, "0", " ")),
        (16, 4, lambda b: written(b, NUMBERS, "", ",")),
        (16, 4, lambda b: json.dumps({"puzzle": b.tolist()})),
        (16, 4, lambda b: json.dumps(b.tolist())),
        (25, 5, lambda b: written(b, LETTERS, end="")),
        (25, 5, lambda b: written(b, NUMBERS, ".", "\t")),
        (12, 3, lambda b: written(b, "123456789ABC")),
        (12, 4, lambda b: written(b, NUMBERS, "0", " ", " ")),
    ],
    ids=range(12),
)
def test_a_large_sudoku_is_read_as_groups(tmp_path, side, high, write):
    clues, solved = board(side, high)

    for (puzzle,) in (read(tmp_path / "p", write(clues)), decoded(parse_puzzles(write(clues)))):
        assert puzzle.clues.tolist() == clues.ravel().tolist()
        assert len(puzzle.groups) == 3 * side and not puzzle.answer_fault(solved.ravel())
        assert puzzle.groups[2 * side][-1] == (high - 1) * side + side // high - 1


def test_a_large_sudokus_answer_is_its_label_and_keeps_its_letters(tmp_path):
    clues, solved = (written(cells, LETTERS, end="") for cells in board(16, 4))
    grids = "\n".join(written(cells, LETTERS) for cells in board(16, 4))

    for text in (f"question,answer\n{clues},{solved}\n", grids):
        (puzzle,) = read(tmp_path / "p", text)
        assert (puzzle.written(puzzle.clues), puzzle.written(puzzle.answer)) == (clues, solved)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda rows: rows[:-1], "line 1: the 16x16 Sudoku that starts here has 15 rows"),
        (lambda rows: [*rows[:5], rows[5][1:], *rows[6:]], "line 6: this is no row"),
        (lambda rows: ["Z" + rows[0][1:], *rows[1:]], "'Z' is none of"),
        (lambda rows: ["B" + rows[0][1:], *rows[1:]], "clashing clues.*row 1, column 2.*hold B"),
        (lambda rows: ["".join(rows), "".join(rows)[1:]], "line 2: .* 256 cells"),
    ],
    ids=range(5),
)
def test_a_spoilt_large_sudoku_is_named(tmp_path, spoil, cause):
    with pytest.raises(UserError, match=cause):
        read(tmp_path / "p", "\n".join(spoil(written(board(16, 4)[0], LETTERS).split())))


def test_a_board_is_drawn_with_its_regions_and_its_clashes():
    regions = [[0, 1, 3], [2, 4, 5], [6, 7, 8]]
    task, clues = get_task("groups", 3, {"cells": 9, "memberships": 9}), np.arange(9) == 0
    puzzle = Puzzle(3, clues * 1, regions, 3, np.array([1, 2, 1, 3, 2, 3, 1, 2, 2]))

    assert task.draw(*task.encode(puzzle)).plain.splitlines() == [
        "┌───────┬───┐",
        "│[1]  2 │ 1 │",
        "│   ┌───┘   │",
        "│ 3 │ 2   3 │",
        "├───┴───────┤",
        "│ 1  !2! !2!│",
        "└───────────┘",
    ]


@pytest.mark.parametrize(
    ("record", "flags", "preset"),
    [
        (SMALL, [], "groups"),
        ({"input": [[1, 0]], "output": [[1, 1]]}, ["--task=pairs"], "grid"),
        ({"input": "1+1", "output": "2"}, ["--task=pairs"], "sequence"),
    ],
)
def test_cmm_shards_suggests_the_preset_that_fits(tmp_path, capsys, record, flags, preset):
    (tmp_path / "p.jsonl").write_text(jsonl(record, record))

    assert (
        main(["shards", f"--train={tmp_path / 'p.jsonl'}", f"--out={tmp_path / 's'}", *flags]) == 0
    )
    assert f"cmm train --config {preset} data.path={tmp_path / 's'}" in capsys.readouterr().out
