"""Seeded properties: pairs read back as written, and every row is either read or reported.

`test_reader.py` and `test_structured.py` read boards back from each of their forms.
"""

import csv
import io
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmm_dist.data.readers.sources import open_puzzles
from tests.data.samples import read, sample, texts
from tests.data.test_conventions import lines
from tests.data.test_reader import SAVES, grid, seeded
from tests.data.test_structured import json_lines, parquet, write, xlsx
from tests.tasks.test_groups import board, decoded


def table(rows, delimiter=",", **options):
    csv.writer(
        text := io.StringIO(), delimiter=delimiter, lineterminator="\n", **options
    ).writerows(rows)
    return text.getvalue()


def keyed(rows):
    return [{"input": question, "output": answer} for question, answer in rows]


HEADER = ("input", "output")
TABLES = {
    "csv": lambda rows: table([HEADER, *rows]),
    "quoted": lambda rows: table([HEADER, *rows], quoting=csv.QUOTE_ALL),
    "semicolons": lambda rows: "My set;\n;\n" + table([HEADER, *rows], ";"),
    "tsv": lambda rows: table([HEADER, *rows], "\t"),
    "xlsx": lambda rows: xlsx([HEADER, *rows]),
    "json": lambda rows: json.dumps(keyed(rows), indent=1),
    "json lines": lambda rows: json_lines(keyed(rows)),
    "parquet": lambda rows: parquet(keyed(rows)),
}
LINES = {
    "no header": table,
    "arrows": lambda rows: lines(rows, " -> "),
    "labels": lambda rows: "".join(f"IN: {a} OUT: {b}\n" for a, b in rows),
}
saves = st.sampled_from(list(SAVES.values()))


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "p"


def all_of(source):
    """Each puzzle that was read with its answer, as users write them."""
    return [
        (block.task.express(question), block.task.express(question, label))
        for block in source
        for question, label in zip(block.inputs, block.labels, strict=True)
    ]


@pytest.mark.parametrize("form", TABLES | LINES)
@settings(seeded, max_examples=15)
@given(data=st.data(), save=saves)
def test_each_pair_is_read_back_as_written_or_is_reported(file, form, data, save):
    alphabet = "ab7 #%/,;|\"'{[<é\u4e09" if form in TABLES else "789 #%/+"
    text = st.text(alphabet, min_size=1, max_size=6).map(str.strip).filter(bool)
    pairs = data.draw(st.lists(st.tuples(text, text), max_size=6))
    pairs = [("7 # / 7", "7 / 7"), ("8 / #", "8"), *pairs]
    lacks_output = data.draw(st.sets(st.integers(2, 8)))
    rows = [(a, "" if at in lacks_output else b) for at, (a, b) in enumerate(pairs)]
    write(file, (TABLES | LINES)[form](rows), save)

    hints = {"tokens": "characters", "numbers": "text"}
    source = open_puzzles(file, labelled=True, skip_bad=True, task="pairs", hints=hints)

    assert all_of(source) == (sound := [row for row in rows if row[1]])
    assert len(sound) + source.skipped == len(rows)


SPOILERS = [
    lambda question: question[1:],
    lambda question: question + "1",
    lambda question: "q" + question[1:],
    lambda question: "11" + question[2:],
    lambda question: "n/a",
    lambda question: "4.3E+80",
]
BOARDS = TABLES | {
    "no header": table,
    "list": lambda rows: "".join(f"{question}\n" for question, _ in rows),
    "grids": lambda rows: "".join(
        f"Grid {n}\n" + grid(q[:81].ljust(81, "1")) if len(q) == 81 else f"Grid {n}\n{q[:9]:1<9}\n"
        for n, (q, _) in enumerate(rows)
    ),
}


@pytest.mark.parametrize("form", BOARDS)
@settings(seeded, max_examples=10)
@given(spoilt=st.dictionaries(st.integers(1, 7), st.sampled_from(SPOILERS), max_size=3), save=saves)
def test_each_sudoku_is_read_or_is_reported(file, form, spoilt, save):
    puzzles = list(zip(*texts(sample("sudoku", 9, 8)), strict=True))
    rows = [(spoilt[at](q), "") if at in spoilt else (q, a) for at, (q, a) in enumerate(puzzles)]
    write(file, BOARDS[form](rows), save)

    source = open_puzzles(file, labelled=True, skip_bad=True)

    assert all_of(source) == [pair for at, pair in enumerate(puzzles) if at not in spoilt]
    assert source.skipped == len(spoilt)


@settings(seeded, max_examples=40)
@given(
    shape=st.sampled_from([(8, 2), (12, 3), (16, 4), (25, 5)]),
    seed=st.integers(0, 99),
    between=st.sampled_from([" ", ",", "\t", ";", ", "]),
    blank=st.sampled_from(["0", ".", "-1", "_", "?"]),
    count=st.integers(1, 3),
    on_one_line=st.booleans(),
    save=saves,
)
def test_a_large_sudoku_reads_back_equal(
    file, shape, seed, between, blank, count, on_one_line, save
):
    rng = np.random.default_rng(seed)
    boards = board(*shape)[1] * (rng.random((count, shape[0], shape[0])) < 0.6)
    cells = np.where(boards, boards.astype(str), blank)
    cells = cells.reshape(count, 1, -1) if on_one_line else cells
    write(file, "".join(f"Puzzle {n}\n{lines(c, between)}\n" for n, c in enumerate(cells)), save)

    assert [p.clues.tolist() for p in decoded(read(file))] == boards.reshape(count, -1).tolist()
