"""The files that pairs come in."""

import contextlib
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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
    "texts": json_lines(
        {f" {k.upper()}": np.array(r[k], str).tolist() for k in r} for r in RECORDS
    ),
    "parquet": parquet(RECORDS),
    "npz": saved(np.savez, INPUTS, OUTPUTS),
    "npz of splits": saved(np.savez, x_test=INPUTS, y_test=OUTPUTS, x_train=[[1]], y_train=[[1]]),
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


def test_pairs_may_stand_in_two_arrays_or_in_parts(tmp_path):
    np.save(tmp_path / "X_test.npy", INPUTS)
    np.save(tmp_path / "y_test.npy", OUTPUTS)
    write(tmp_path / "test-00000-of-00002.parquet", parquet(RECORDS[:1]))
    write(tmp_path / "test-00001-of-00002.parquet", parquet(RECORDS[1:]))
    assert records_in(tmp_path / "X_test.npy") == records_in(tmp_path) == RECORDS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (xlsx([[1, 2]]), "is no file of pairs. Give .npz"),
        ('{"input": "012", "output": "210"}', "line 1: the input is the text '012'"),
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
