"""JSON, XML, NumPy, Parquet and .xlsx files give what the same puzzles give as CSV."""

import contextlib
import gzip
import io
import json
import sys
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmm_dist.data.readers.sources import open_puzzles, parse_puzzles
from cmm_dist.errors import UserError
from tests.data.samples import read, sample, texts
from tests.data.test_formats import LAUGHS
from tests.data.test_reader import ANSWER, GOOD, SAVES, rows_of, seeded


def digits(board):
    return [[int(cell) for cell in row.replace(".", "0")] for row in rows_of(board)]


def records(questions, answers, write=str):
    pairs = enumerate(zip(questions, answers, strict=True))
    return [{"id": n, "puzzle": write(q), "solution": write(a)} for n, (q, a) in pairs]


def json_lines(values):
    return "".join(json.dumps(value) + "\n" for value in values)


def saved(save, *arguments, **keywords):
    save(file := io.BytesIO(), *arguments, **keywords)
    return file.getvalue()


def parquet(rows):
    return saved(lambda file: pq.write_table(pa.Table.from_pylist(rows), file))


def xlsx(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def tokens(boards):
    return parse_puzzles("\n".join(boards)).inputs.astype(np.int64)


# Each takes the questions and the answers, and gives text or bytes.
ANY_TASK = {
    "indented list": lambda q, a: json.dumps(q, indent=1),
    "list on a line": lambda q, a: json.dumps(q),
    "records": lambda q, a: json.dumps(records(q, a), indent=2),
    "wrapped records": lambda q, a: json.dumps({"name": "set", "data": records(q, a)}),
    "fenced": lambda q, a: f"```json\n{json.dumps(records(q, a), indent=2)}\n```\n",
    "columns": lambda q, a: json.dumps({"puzzles": q, "solutions": a}),
    "pandas": lambda q, a: json.dumps({"quiz": dict(enumerate(q)), "answer": dict(enumerate(a))}),
    "pairs": lambda q, a: json.dumps(list(zip(q, a, strict=True))),
    "lines": lambda q, a: json_lines(records(q, a)),
    "lines of rows": lambda q, a: json_lines(records(q, a, rows_of)),
    "lines of text": lambda q, a: json_lines(records(q, a, lambda b: "\n".join(rows_of(b)))),
    "lines of cells": lambda q, a: json_lines(records(q, a, lambda b: [*map(list, rows_of(b))])),
    "xml": lambda q, a: "<set>" + "".join(f"<puzzle>{b}</puzzle>\n" for b in q) + "</set>",
    "parquet": lambda q, a: parquet(records(q, a)),
    "xlsx": lambda q, a: xlsx([["notes"]], [["Mine"], [], ["puzzle", "answer"], *zip(q, a)]),  # noqa: B905
    "npy of text": lambda q, a: saved(np.save, q),
    "npy of tokens": lambda q, a: saved(np.save, tokens(q)),
}
SUDOKU_ONLY = {
    "nested": lambda q, a: json_lines(records(q, a, digits)),
    "nested list": lambda q, a: json.dumps([*map(digits, q)], indent=1),
    "flat lists": lambda q, a: json.dumps([np.ravel(digits(b)).tolist() for b in q]),
    "nulls": lambda q, a: json.dumps([*map(digits, q)]).replace("0", "null"),
    "minus ones": lambda q, a: json.dumps([*map(digits, q)]).replace("0", "-1"),
    "opensudoku": lambda q, a: (
        '<?xml version="1.0"?>\n<opensudoku><name>n</name>{}</opensudoku>'.format(
            "".join(f'\n<game data="{b.replace(".", "0")}" />' for b in q)
        )
    ),
    "nested parquet": lambda q, a: parquet(records(q, a, digits)),
    "npy": lambda q, a: saved(np.save, [*map(digits, q)]),
    "npy of floats": lambda q, a: saved(np.save, np.array([*map(digits, q)], "f4")),
    "npy from 2": lambda q, a: saved(np.save, tokens(q) + 1),
    "npz": lambda q, a: saved(np.savez, y=[*map(digits, a)], x=[*map(digits, q)]),
    "xlsx grids": lambda q, a: xlsx([row for b in q for row in [*digits(b), []]]),
}
LAYOUTS = ANY_TASK | SUDOKU_ONLY


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("structured") / "p"


def write(file, content, save=str.encode):
    file.write_bytes(save(content) if isinstance(content, str) else content)
    return file


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(seeded, max_examples=12)
@given(data=st.data())
def test_writing_then_reading_gives_the_puzzles_back(file, layout, data):
    tasks = [("sudoku", size) for size in (9, 6, 4)]
    tasks += [("maze", size) for size in (6, 9)] if layout in ANY_TASK else []
    name, size = data.draw(st.sampled_from(tasks))
    puzzles = sample(name, size, 16, data.draw(st.integers(0, 2)))
    puzzles = puzzles[: data.draw(st.sampled_from([1, 2, 3, size, 16]))]
    save = SAVES[data.draw(st.sampled_from(list(SAVES)))]
    found = read(write(file, LAYOUTS[layout](*texts(puzzles)), save), labelled=True)
    assert (found.task, texts(found)) == (puzzles.task, texts(puzzles))


@settings(seeded, max_examples=400)
@given(data=st.data())
def test_any_damage_ends_in_puzzles_or_in_our_own_error(file, data):
    write_layout = data.draw(st.sampled_from(list(LAYOUTS.values())))
    content = write(file, write_layout(*texts(sample("sudoku", 4)))).read_bytes()
    noise = st.binary(max_size=4) | st.text('[]{}<>/",:\n -.09e', max_size=4).map(str.encode)
    for _ in range(data.draw(st.integers(1, 3))):
        start, put = len(content) * data.draw(st.integers(0, 5000)) // 5000, data.draw(noise)
        gone = data.draw(st.sampled_from([len(put), len(put), 0, 5, 10**6]))
        content = content[:start] + put + content[start + gone :]
    with contextlib.suppress(UserError):
        found = read(write(file, content), labelled=True, skip_bad=data.draw(st.booleans()))
        assert found.task.check(found.inputs, found.labels).all()


VALUES = st.recursive(
    st.sampled_from([GOOD, ANSWER, digits(GOOD), rows_of(GOOD), "S  G", "", None, True, 1, 10**400])
    | st.floats(),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(
            st.sampled_from(["puzzle", "answer", "rating", "columns", "data", "test", "0"]), inner
        )
    ),
    max_leaves=8,
)


@settings(seeded, max_examples=400)
@given(value=VALUES)
def test_any_json_ends_in_puzzles_or_in_our_own_error(value):
    with contextlib.suppress(UserError):
        assert len(parse_puzzles(json.dumps(value)))


@pytest.mark.parametrize("layout", ["records", "nested", "npz", "parquet", "xlsx"])
def test_answers_in_the_file_are_the_labels_also_from_a_pipe(monkeypatch, layout):
    content = LAYOUTS[layout](*texts(sample()))
    stream = io.BufferedReader(
        io.BytesIO(content.encode() if isinstance(content, str) else content)
    )
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stream))
    monkeypatch.setattr(stream, "seekable", lambda: False)
    assert np.array_equal(read("-").labels, sample().labels)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (json_lines([{"puzzle": GOOD}, {"puzzle": GOOD[1:]}, {"puzzle": GOOD}]), "line 2: wrong l"),
        (
            f'{{"puzzle": "{GOOD}"}}\n{{puzzle: 1}}\n{{"puzzle": "{GOOD}"}}',
            "line 2: not valid JSON",
        ),
        (json.dumps([GOOD, "11" + GOOD[2:], GOOD]), "puzzle 2: clashing clues"),
        (json.dumps([digits(GOOD), digits(GOOD)[1:], digits(GOOD)]), "puzzle 2: .* 3 rows of 4"),
        (
            json_lines({"quiz": [[cell, 0, 0, 0], *digits(GOOD)[1:]]} for cell in (1, "n/a", 1)),
            "line 2: the puzzle has n/a in a cell",
        ),
        (f"quiz,answer\n{GOOD},\n{GOOD},#DIV/0!\n{GOOD},", "line 3: the answer is '#DIV/0!'"),
        (f"quiz,answer\n{GOOD},\n{GOOD},{ANSWER}.0\n{GOOD},", "line 3: .* answer has 18 cells"),
        (parquet(records([GOOD, None, GOOD], [ANSWER] * 3)), "row 2: "),
        (
            saved(np.save, [digits(GOOD), np.full((4, 4), 77), digits(GOOD)]),
            "row 2: .* 77 at row 1",
        ),
        (xlsx([["puzzle"], [GOOD], [int(GOOD.replace(".", "0"))], [GOOD]]), "row 3: a spreadsheet"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_a_bad_record_is_named_or_skipped_and_counted(file, content, cause):
    with pytest.raises(UserError, match=cause):
        read(write(file, content))
    source = open_puzzles(file, labelled=False, skip_bad=True)
    assert (sum(map(len, source)), source.skipped) == (2, 1)


def zipped(member, content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(member, content)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: '{"name": "x", "level": 3}', "The columns are 1 'name', 2 'level'"),
        (lambda: json.dumps({"day 1": GOOD}), "1 'day 1'; choose with --input-column"),
        (lambda: json.dumps({"columns": ["quiz"], "data": [[GOOD]]}), "1 'columns', 2 'data'"),
        (lambda: saved(np.save, [[digits(GOOD), digits(ANSWER)]]), r"shape \[1, 2, 4, 4\]"),
        (lambda: saved(np.save, digits(texts(sample())[0][0])), r"shape \[9, 9\]"),
        (lambda: json.dumps({"train": [GOOD], "test": [GOOD]}), "the lists train, test"),
        (lambda: json.dumps({"puzzles": [GOOD] * 2, "answers": [ANSWER]}), "no list of as many"),
        (lambda: xlsx([[GOOD]], [[GOOD]]), "puzzles on the sheets"),
        (lambda: saved(np.savez, a=[1], b=[2]), "has no `inputs`.* 1 'a', 2 'b'"),
        (lambda: saved(np.save, np.ones((2, 9, 9, 9))), r"shape \[2, 9, 9, 9\]"),
        (lambda: zipped("p.csv", GOOD), "zip archive"),
        (lambda: f'<?xml version="1.0"?>{LAUGHS}<a data="&e12;"/>', "defines an entity"),
        (lambda: f"{LAUGHS}<a>&e12;</a>", "defines an entity"),
        (lambda: "[" * 100_000, "limit of 32 levels"),
        (lambda: zipped("xl/workbook.xml", " " * 11_000_000), "would unpack to 11,000,000"),
        (lambda: gzip.compress(b'{"a": "' + b"x" * 30_000_000), "limit of 300 times"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_says_why(file, content, cause):
    with pytest.raises(UserError, match=cause):
        read(write(file, content()))


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("around", ["<a>{}</a>", "<a><name>mine</name>{}</a>", "<a><b>{}</b></a>"])
@pytest.mark.parametrize("tag", ["game", "sudoku"])
def test_xml_may_hold_records(tag, around, count):
    puzzles = sample()[:count]
    record = f"<{tag} id='7'><puzzle>{{}}</puzzle><answer>{{}}</answer></{tag}>"
    found = parse_puzzles(around.format("".join(map(record.format, *texts(puzzles)))))
    assert texts(found) == texts(puzzles)


def test_empty_rows_between_grids_with_empty_cells_are_never_read_as_rows_of_blanks(file):
    rows = [row for board in texts(sample())[0] for row in [*digits(board), []]]
    content = xlsx([[digit or None for digit in row] for row in rows])
    with pytest.raises(UserError, match="row 10: this empty row could be a gap or a row of blanks"):
        read(write(file, content), skip_bad=True)


def test_a_folder_with_no_file_of_the_split_is_refused(tmp_path):
    write(tmp_path / "puzzles.npy", LAYOUTS["npy"](*texts(sample())))
    with pytest.raises(UserError, match=r"has no test puzzles.*name a puzzle file"):
        read(tmp_path)


def test_a_folder_gives_its_split_in_any_format_and_in_parts(tmp_path):
    puzzles = sample("sudoku", 4, 6)
    rows = records(*texts(puzzles))
    (tmp_path / "train.jsonl").write_text(json_lines(rows[:1]))
    (tmp_path / "data").mkdir()
    for part, share in enumerate((rows[1:3], rows[3:])):
        write(tmp_path / f"data/test-0000{part}-of-00002.parquet", parquet(share))
    assert np.array_equal(read(tmp_path, split="train").labels, puzzles.labels[:1])
    assert np.array_equal(read(tmp_path).labels, puzzles.labels[1:])
    (tmp_path / "data/test-00000-of-00002.parquet").unlink()
    with pytest.raises(UserError, match="has 1 of the 2 parts"):
        read(tmp_path)
