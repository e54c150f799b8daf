"""The files that pairs come in."""

import contextlib
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmm_dist.data.readers.sources import parse_puzzles
from cmm_dist.errors import UserError
from tests.data.samples import read
from tests.data.test_reader import SAVES, seeded
from tests.data.test_structured import json_lines, parquet, saved, write, xlsx

INPUTS = [[[n, 2, 30], [4, 5, n]] for n in range(3)]
OUTPUTS = [[row[::-1] for row in board] for board in INPUTS]
RECORDS = [{"input": q, "output": a} for q, a in zip(INPUTS, OUTPUTS, strict=True)]
FILES = {
    "lines": json_lines(RECORDS),
    "fenced list": f"```json\n{json.dumps(RECORDS, indent=1)}\n```",
    "wrapped": json.dumps({"name": "mirror", "data": RECORDS}),
    "columns": json.dumps({"inputs": INPUTS, "labels": OUTPUTS}),
    "pandas' columns": json.dumps({"x": dict(enumerate(INPUTS)), "y": dict(enumerate(OUTPUTS))}),
    "lists in a table": "puzzle,solution\n"
    + "".join(f'"{r["input"]}","{r["output"]}"\n' for r in RECORDS),
    "texts": json_lines(
        {f" {k.upper()}": np.array(r[k], str).tolist() for k in r} for r in RECORDS
    ),
    "parquet": parquet(RECORDS),
    "npz": saved(np.savez, INPUTS, OUTPUTS),
}


def records_in(path, **options):
    found = read(path, labelled=True, task="pairs", **options)
    express = found.task.express
    pairs = zip(found.inputs, found.labels, strict=True)
    return [{"input": express(q), "output": express(q, a)} for q, a in pairs]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("pairs") / "p"


@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_each_form_gives_the_pairs_back_however_it_was_saved(file, content):
    for save in SAVES.values():
        assert records_in(write(file, content, save)) == RECORDS


@pytest.mark.parametrize(
    "keys", ["X y", "input output", "input_ids labels", "puzzle solution", "source target"]
)
def test_an_object_with_a_list_for_each_side_is_many_pairs(file, keys):
    columns = [[1, 2], [3, 4], [5, 6]], [[2, 1], [4, 3], [6, 5]]
    found = records_in(write(file, json.dumps(dict(zip(keys.split(), columns, strict=True)))))
    assert ([r["input"] for r in found], [r["output"] for r in found]) == columns


SUMS = [("1234+5678", "6912"), ("07+5", "12"), ("9999+1", "10000")]
COMMANDS = [("hop twice", "HOP HOP"), ("spin, then hop", "SPIN HOP"), ("hop", "HOP")]
TEXTS = {
    "csv": ("input,output\n", '"{}","{}"\n'),
    "csv with more": ("Sums;;\n\nId; Answer ;Question\n", "7;{1} ; {0}\n"),
    "csv with no header": ("", '"{}",{}\n'),
    "csv with other names": ("english,kwargs\n", '"{}",{}\n'),
    "tsv": ("", "{}\t{}\n"),
    "markdown": ("| src | tgt |\n|---|---|\n", "| {} | {} |\n"),
    "arrows": ("# a comment\n", "{} -> {}\n"),
    "labels": ("", "IN: {} OUT: {}\n"),
    "two lines": ("", "Q: {}\nA: {}\n\n"),
    "json lines": ("", '{{"prompt": "{}", "completion": "{}"}}\n'),
}


@pytest.mark.parametrize("form", TEXTS)
@pytest.mark.parametrize(("pairs", "between"), [(SUMS, ""), (COMMANDS, " ")], ids=["sums", "words"])
def test_text_comes_back_as_text(file, form, pairs, between):
    hints = {"header": True} if form == "csv with other names" else {}
    head, row = TEXTS[form]
    write(file, head + "".join(row.format(*pair) for pair in pairs))
    assert [tuple(record.values()) for record in records_in(file, hints=hints)] == pairs
    assert read(file, task="pairs", hints=hints).task.between == between


def test_text_may_stand_in_a_spreadsheet_or_in_parquet(file):
    records = [{"input": question, "output": answer} for question, answer in SUMS]
    for content in (xlsx([["input", "output"], *SUMS]), parquet(records)):
        assert records_in(write(file, content)) == records


def test_the_user_may_choose_the_tokens(file):
    write(file, "12 + 34\t46\n20 + 11\t31\n")
    assert read(file, task="pairs").task.values == tuple(" +012346")
    assert read(file, task="pairs", hints={"tokens": "words"}).task.size == 3


def test_a_model_of_text_takes_inputs_alone_and_keeps_its_own_marks_in_them(file):
    task = read(write(file, "input\toutput\n3,1,2\t1,2,3\n2,1\t1,2\n"), task="pairs").task
    for text in ("2,1\n1,3", "input\n2,1\n1,3", "2,1\t1,2\n1,3\t1,3"):
        assert [*map(task.express, parse_puzzles(text, task).inputs)] == ["2,1", "1,3"]
    with pytest.raises(UserError, match="holds '7', and the model knows only ',', '1'"):
        parse_puzzles("1,7", task)


@pytest.mark.parametrize("odd", [{"input": [[9, 9]] * 9, "output": [[9]]}, {"input": "ab"}, []])
def test_an_odd_first_row_does_not_set_the_shape(file, odd):
    good = [{"input": [1, 2], "output": [2, 1]}] * 2
    assert records_in(write(file, json_lines([odd, *good])), skip_bad=True) == good
    assert str(read(file, task="pairs", skip_bad=True).task) == "2-cell pairs of 2 values"


def test_pairs_may_stand_in_two_arrays_or_in_parts(tmp_path):
    np.save(tmp_path / "X_test.npy", INPUTS)
    np.save(tmp_path / "y_test.npy", OUTPUTS)
    write(tmp_path / "test-00000-of-00002.parquet", parquet(RECORDS[:1]))
    write(tmp_path / "test-00001-of-00002.parquet", parquet(RECORDS[1:]))
    assert records_in(tmp_path / "X_test.npy") == records_in(tmp_path) == RECORDS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (xlsx([[1, 2, 3]]), "is no file of pairs. Write each as"),
        ('{"input": [0, 1], "output": "ab"}', "line 1: the output is the text 'ab'"),
        ("input,output\n1+1,2\n1,000+1,1001", "line 3: more than 2 fields"),
        ("input,output\n1+1,2\n2+2,\n3+3,6", "line 3: there is no answer"),
        ('input,output\n1+1,2\n"2+2,4', "line 3: a quote is never closed"),
        ("input,output\n1+1,2\n9*9,1.23E+15", "line 3: a spreadsheet has turned"),
        ("a\tb\nné\tén".encode("cp1252"), "line 2: a byte is not UTF-8"),
        ("x,y\n" + "1+1,2\n" * 4 + "2+2,#N/A", "line 6: the output is #N/A, in a column of"),
        (json.dumps({"train": RECORDS, "test": RECORDS}), "lists train, test; give each its own"),
        (saved(np.savez, x_test=INPUTS, y_test=OUTPUTS), "2 'y_test'; choose with --input-column"),
        ('{"input": [[1, 2], [3, 4]], "output": 1}', "2 inputs and 0 labels"),
        ("x,y\n1+1,2\n2+2,4\nTotal,6", "line 4: 'Total' begins a row of totals"),
        ("IN: a OUT: b\nIN: b OUT: a\nthe end", "line 3: no input in 'the end'"),
        ('{"input": [1, "n/a"], "output": [1, 2]}', "line 1: the input holds 'n/a'"),
        (json.dumps({"inputs": INPUTS, "labels": OUTPUTS[1:]}), "3 inputs and 2 labels"),
        (saved(np.save, np.zeros((10**12, 0))), r"shape \[1000000000000, 0\]"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_says_why(file, content, cause):
    with pytest.raises(UserError, match=cause):
        records_in(write(file, content))


VALUES = st.recursive(
    st.sampled_from([0, 1, -100, 2**63, 10**30, 0.5, "1", "", None, [1, 2], *RECORDS]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["input", "output", "inputs", "labels", "data"]), inner)
    ),
    max_leaves=8,
)


@settings(seeded, max_examples=300)
@given(values=st.lists(VALUES, max_size=2), skip_bad=st.booleans())
def test_any_json_ends_in_pairs_or_in_our_own_error(file, values, skip_bad):
    with contextlib.suppress(UserError):
        assert records_in(write(file, json_lines(values)), skip_bad=skip_bad)
