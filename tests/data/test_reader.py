import contextlib
import gzip
import io
import json
import re
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmm_dist.data.readers.sources import open_puzzles, parse_puzzles
from cmm_dist.errors import UserError
from cmm_dist.utils.text import read_text
from tests.data.samples import official_csv, read, sample, save_arrays, texts

seeded = settings(derandomize=True, deadline=None, database=None)


def rows_of(board):
    size = round(len(board) ** 0.5)
    return [board[i : i + size] for i in range(0, len(board), size)]


def ruled(board):
    high, wide = {16: (2, 2), 36: (2, 3), 81: (3, 3)}[len(board)]
    rule = "+".join(["", *["-" * (2 * wide + 1)] * high, "\n"])
    lines = [
        "| " + " | ".join(" ".join(row[i : i + wide]) for i in range(0, len(row), wide)) + " |\n"
        for row in rows_of(board)
    ]
    return rule + "".join("".join(lines[i : i + high]) + rule for i in range(0, len(lines), high))


def grid(board, between="", end="\n"):
    return "".join(between.join(row) + end for row in rows_of(board))


# The text above the puzzles, and how one puzzle is written.
ANY_TASK = {
    "list": ("", lambda q, a: f"{q}\n"),
    "commented list": ("# my puzzles\n#\n", lambda q, a: f"{q}\n\n// next\n"),
    "titled list": ("", lambda q, a: f"Puzzle {len(a)}\n{q}\n"),
    "official": ("source,question,answer,rating\n", lambda q, a: f"x,{q},{a},3\n"),
    "reordered": ("Solutions\tID\tQuizzes\n", lambda q, a: f"{a}\t7\t{q}\n"),
    "semicolons": ("My set;\n;\nPUZZLE;Solution\n", lambda q, a: f"{q};{a}\n;\n"),
    "dated": ("Made 2024-01-01T10:00\nquestion,answer\n", lambda q, a: f"{q},{a}\n"),
    "quoted": ('"note","question"\n', lambda q, a: f'"a, ""b""\nc","{q}"\n'),
    "spaced": ("id, question, answer\n", lambda q, a: f"1, {q}, {a}\n"),
    "no header": ("", lambda q, a: f"{q},{a}\n"),
    "grids": ("", lambda q, a: grid(q) + "\n"),
    "titled grids": ("", lambda q, a: "Grid 01\n" + grid(q)),
    "separated grids": ("# a set\n", lambda q, a: grid(q) + "========\n"),
    "grids end to end": ("", lambda q, a: grid(q)),
    "padded grids": ("", lambda q, a: grid(q, end="  \n") + "\n"),
}
SUDOKU_ONLY = {
    **{f"blank {b}": ("", lambda q, a, b=b: q.replace(".", b) + "\n") for b in "0_-*x·"},
    "counted": ("3\n", lambda q, a: f"{q} 7.2 Golden nugget\n"),
    "solution counts": ("", lambda q, a: f"{q}:1:{a}\n"),
    "remarks": ("", lambda q, a: f"  {q}  # hard, 1.2E+10 nodes\n"),
    "formulas": ("question\n", lambda q, a: f'="{q}"\n'),
    "cells": ("", lambda q, a: ",".join(q.replace(".", "0")) + "\n"),
    "rows on a line": ("", lambda q, a: " ".join(rows_of(q)) + "\n"),
    "json": ("", lambda q, a: json.dumps({"question": q, "answer": a}) + "\n"),
    "ruled grids": ("", lambda q, a: ruled(q) + "\n"),
    "ruled with dashes": ("", lambda q, a: ruled(q.replace(".", "-"))),
    "grids of dashes": ("", lambda q, a: grid(q.replace(".", "-")) + "\n"),
    "spreadsheet grids": ("", lambda q, a: grid(q, ",").replace(".", "") + "\n"),
    "double-spaced grids": ("", lambda q, a: grid(q, " ", "\n\n")),
    "grids and lines": ("", lambda q, a: grid(q) if q < a[::-1] else f"{q}\n"),
}
SAVES = {
    "utf-8": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip("\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


def written(puzzles, layout):
    head, write = layout
    return head + "".join(map(write, *texts(puzzles)))


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("reader") / "p.txt"


@pytest.mark.parametrize("layout", [*ANY_TASK, *SUDOKU_ONLY])
@settings(seeded, max_examples=20)
@given(data=st.data())
def test_writing_then_reading_gives_the_puzzles_back(file, layout, data):
    tasks = [("sudoku", size) for size in (9, 6, 4)]
    tasks += [("maze", size) for size in (4, 6, 9, 16)] if layout in ANY_TASK else []
    name, size = data.draw(st.sampled_from(tasks))
    puzzles = sample(name, size, 3, data.draw(st.integers(0, 9)))[: data.draw(st.integers(1, 3))]
    save = SAVES[data.draw(st.sampled_from(list(SAVES)))]
    file.write_bytes(save(written(puzzles, (ANY_TASK | SUDOKU_ONLY)[layout])))
    found = read(file, labelled=True)
    assert found.task == puzzles.task
    assert np.array_equal(found.inputs, puzzles.inputs)
    assert np.array_equal(found.labels, puzzles.labels)


@settings(seeded, max_examples=500)
@given(data=st.data())
def test_any_bytes_end_in_puzzles_or_in_our_own_error(file, data):
    puzzles = sample(*data.draw(st.sampled_from([("sudoku", 9), ("sudoku", 4), ("maze", 6)])))
    text = written(puzzles, data.draw(st.sampled_from(list(ANY_TASK.values()))))
    content = SAVES[data.draw(st.sampled_from(["utf-8", "utf-8", "utf-16", "gzip"]))](text)
    noise = st.binary(max_size=9) | st.text('\n\r",;\t #SG.019E+²', max_size=9).map(str.encode)
    for _ in range(data.draw(st.integers(1, 4))):
        start = data.draw(st.integers(0, len(content)))
        gone = data.draw(st.sampled_from([0, 1, 5, 10**6]))
        content = content[:start] + data.draw(noise) + content[start + gone :]
    file.write_bytes(content)
    with contextlib.suppress(UserError):
        found = read(file, labelled=True, skip_bad=data.draw(st.booleans()))
        assert found.task.check(found.inputs, found.labels).all()


@pytest.mark.parametrize("save", SAVES.values(), ids=SAVES)
def test_a_settings_file_reads_the_same_however_it_was_saved(file, save):
    file.write_bytes(save("# größe\nlr: 1e-4\n"))
    assert read_text(file) == "# größe\nlr: 1e-4\n"


def test_a_code_page_is_refused_in_settings_and_harmless_in_a_title(file):
    file.write_bytes(f"\n# größe\n{texts(sample())[0][0]}\n".encode("cp1252"))
    assert len(read(file)) == 1
    with pytest.raises(UserError, match=r"line 2.*UTF-8"):
        read_text(file)


GOOD, ANSWER = "1..4341221434321", "1234341221434321"
MAZE = "S    #     G####"


@pytest.mark.parametrize(
    ("good", "bad", "cause"),
    [
        (GOOD, GOOD[1:], "wrong length: the puzzle has 15 cells"),
        (GOOD, f"{GOOD},{ANSWER[1:]}", "wrong length: the answer has 15 cells"),
        (GOOD, "11" + "." * 14, "clashing clues: 1 stands twice in row 1"),
        (GOOD, "2....2" + "." * 10, "clashing clues: 2 stands twice in box 1"),
        (GOOD, f"{GOOD},{ANSWER[::-1].replace('1', '2')}", "contradicts its question at row 1"),
        (GOOD, f"{'.' * 16},{'1234' * 4}", "answer breaks the rules: 1 stands twice in column 1"),
        (GOOD, f"{GOOD},{GOOD}", "answer leaves row 1, column 2 blank"),
        (GOOD, GOOD[:-1] + "7", "'7' at row 4, column 4"),
        (GOOD, "4.3E+80", "a spreadsheet has turned a puzzle into the number 4.3E+80"),
        (GOOD, f"{GOOD},4.3E+80", "a spreadsheet"),
        (GOOD, "1" + "." * 15, "several solutions"),
        (GOOD, "12....3...4.....", "no solution"),
        (MAZE, MAZE.replace("S", " "), "no start"),
        (MAZE, MAZE.replace("#", "G", 1), "2 goals"),
        (MAZE, "S#  ##     G####", "no path"),
        (MAZE, f"{MAZE},Sooo #oo  oG####", "not mark a shortest path"),
    ],
)
@pytest.mark.parametrize("header", ["question,answer", "# no header"])
def test_a_bad_row_is_named_with_file_line_and_cause_or_skipped_and_counted(
    file, header, good, bad, cause
):
    file.write_text(f"{header}\n{good}\n{bad}\n{good}\n")
    with pytest.raises(UserError, match=rf"p\.txt, line 3: .*{re.escape(cause)}.*--skip-bad"):
        read(file, labelled=True)
    source = open_puzzles(file, labelled=True, skip_bad=True)
    assert (sum(map(len, source)), source.skipped) == (2, 1)
    assert len(read(file, labelled=True, limit=1)) == 1


@pytest.mark.parametrize("puzzles", [("sudoku", 9), ("maze", 8)])
@pytest.mark.parametrize("between", ["", "Grid"])
def test_a_grid_that_lacks_a_row_does_not_shift_the_next(file, puzzles, between):
    puzzles = sample(*puzzles)
    first, second, third = map(rows_of, texts(puzzles)[0])
    file.write_text("\n".join([*first, between, *second[1:], between, *third]))
    size = puzzles.task.size
    with pytest.raises(UserError, match=f"line {size + 2}: .* has {size - 1} rows"):
        read(file)
    assert np.array_equal(read(file, skip_bad=True).inputs, puzzles.inputs[[0, 2]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"quizzes,solutions\n4,3E+80;8,6E+80\n", "line 2: a spreadsheet"),
        (b"1." * 40, "line 1: wrong length: 80 cells"),
        (b"1." * 40 + b" 5", "line 1: wrong length: 80 cells"),
        (b"1" * 200_000, "limit of 100,000"),
        ((b"#" * 513 + b"\n" + b"#S G".ljust(512) + b"#\n") + b"#" * 513, "limit is 512 a side"),
        (b"PK\x03\x04....", "save it as CSV"),
        (gzip.compress(GOOD.encode() * 9)[:-9], "cut-short gzip"),
        (f"{GOOD}\nsee you\n{GOOD}".encode(), "line 2: no puzzle in 'see you'"),
        (f"puzzle,board\n7,{GOOD}".encode(), "could be puzzle or board.*--input-column"),
        (f"{ANSWER};{GOOD}".encode(), "line 1: the answer contradicts its question"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_says_why(file, content, cause):
    file.write_bytes(content)
    with pytest.raises(UserError, match=cause):
        read(file)


def test_stray_quotes_swallow_no_row(file):
    file.write_text(f'name,puzzle\n"a,{GOOD}\nb,{GOOD}\n"c,{GOOD}\n')
    with pytest.raises(UserError, match="line 2: a quote is never closed"):
        read(file, skip_bad=True)


def test_a_maze_whose_rows_an_editor_trimmed_is_filled_out():
    assert (
        parse_puzzles("S\n #\n#\n## G\n").inputs.tolist()
        == parse_puzzles("S    #  #   ## G").inputs.tolist()
    )


@pytest.mark.parametrize(
    ("text", "ratings"),
    [
        (f"puzzle;rating\n{GOOD};7,5\n{GOOD};easy", [7.5, np.nan]),
        (f"puzzle;rating\n{GOOD};\uff17\uff0e\uff15", [7.5]),
        (f"{GOOD} 11.9 name\n{GOOD},{ANSWER},3\n{GOOD}:1", [11.9, 3, np.nan]),
    ],
)
def test_ratings_are_kept(text, ratings):
    np.testing.assert_array_equal(parse_puzzles(text).ratings, ratings)


def test_standard_input_is_read_like_a_file(monkeypatch):
    content = gzip.compress(official_csv(sample()).encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert np.array_equal(read("-").labels, sample().labels)


def test_the_wrong_task_is_refused(file):
    file.write_text(MAZE)
    with pytest.raises(UserError, match="holds 4x4 maze puzzles, but Sudoku"):
        read(file, task="sudoku")


@pytest.mark.parametrize("name", ["sudoku", "maze"])
def test_an_array_folder_is_read_from_its_root_or_its_split(tmp_path, name):
    puzzles = sample(name, 4, 6)
    save_arrays(tmp_path / "test", puzzles, group=3)
    for path in (tmp_path, tmp_path / "test"):
        assert read(path).task == puzzles.task
        assert np.array_equal(read(path).labels, puzzles.labels)
    assert np.array_equal(read(tmp_path, originals=True).inputs, puzzles.inputs[[0, 3]])
    labels = tmp_path / "test/all__labels.npy"
    labels.write_bytes(labels.read_bytes()[:-8])
    with pytest.raises(UserError, match=r"all__labels\.npy is not a whole"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("name", "count", "pattern"),
    [
        ("sudoku-extreme/train.csv", 1000, r",([\d.]{81}),"),
        ("sudoku-extreme/test.csv", 5000, r",([\d.]{81}),"),
        ("maze-hard/sample.csv", 20, r",([# SG]{900}),"),
        ("sudoku-lists/top95.txt", 95, r"^[\d.]{81}"),
        ("sudoku-lists/euler96.txt", 50, r"^\d{9}"),
        ("sudoku-lists/magictour_top1465.txt", 1465, r"^[\d.]{81}"),
        ("sudoku-lists/kaggle_no_header.csv", 1000, r"^\d{81}"),
        ("sudoku-lists/tdoku_test_puzzles.txt", 43, r"^[\d.]{81}"),
    ],
)
def test_each_real_file_reads_to_its_count_and_content(shared, name, count, pattern):
    path = shared / "data" / name
    found = read(path)
    expected = "".join(re.findall(pattern, path.read_text(), re.MULTILINE)).replace("0", ".")
    assert len(found) == count
    assert found.task.to_text(found.inputs.ravel()) == expected


@pytest.mark.parametrize("name", ["sudoku-extreme-npy/train", "maze-hard/train", "maze-hard/test"])
def test_each_real_array_folder_reads_to_its_content(shared, name):
    found = read(shared / "data" / name)
    assert np.array_equal(found.inputs, np.load(shared / "data" / name / "all__inputs.npy"))
    assert np.array_equal(found.labels, np.load(shared / "data" / name / "all__labels.npy"))
