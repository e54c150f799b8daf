"""The loaders under the puzzle readers: their values, their line numbers and their limits."""

import io
import json
import sys
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cmm_dist.data.readers.formats import load_npy, load_npz, read_parquet, read_sheets, read_xml
from cmm_dist.data.readers.json_file import read_json
from cmm_dist.data.readers.sources import parse_puzzles
from cmm_dist.errors import UserError
from cmm_dist.utils.text import read_pieces

LAUGHS = '<!DOCTYPE a [<!ENTITY e0 "ha">{}]>'.format(
    "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
)


def stream(text):
    return read_pieces(io.BytesIO(text.encode()), "f")


@pytest.mark.parametrize(
    ("text", "records"),
    [
        ('[\n {"a": 1},\n {\n "a": 2},\n 3\n]', [(2, {"a": 1}), (3, {"a": 2}), (5, 3)]),
        ('{"a": [1]}\n\n# note\n{"a": 2}', [(1, {"a": [1]}), (4, {"a": 2})]),
        ("[1, 2]\n[3]\n", [(1, [1, 2]), (2, [3])]),
        ("[]", []),
    ],
)
def test_json_gives_its_records_with_their_lines(text, records):
    assert list(read_json(stream(text), "f")) == records


@pytest.mark.parametrize("indent", [None, 0])
def test_a_list_longer_than_any_record_may_be_is_read_in_pieces(indent):
    items = [part for n in range(5000) for part in ({"n": "é" * (n % 700)}, n * 1.5, True)]
    records = list(read_json(stream(json.dumps(items, indent=indent)), "f"))
    assert [value for _, value in records] == items
    assert records[-1][0] == (1 if indent is None else 1 + 5 * 5000)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[\n{"a": 1},\n{"a": "2', "line 3: the JSON is cut short"),
        ('[\n{"a": 1}\n', "cut short"),
        ('{\n"a": 1,\n}', "line [23]: not valid JSON"),
        ("{\n'a': 1}", "line 2: not valid JSON: .*double quotes at"),
        ('{\n// why\n"a": 1}', "line 2: not valid JSON: .* at '// why'"),
        ('{"a": 1, "a": 2}', "the key 'a' is given twice"),
        ('{"a": ' + "1" * 5000 + "}", "a number is too long"),
        ("[" * 40 + "]" * 40, "limit of 32 levels"),
        ('{"a":' * 100_000, "limit of 32 levels"),
        ('{"a": "' + "x" * 10_000_000 + '"}', "limit of 10,000,000"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_json_is_refused_with_its_line_and_cause(text, cause):
    with pytest.raises(UserError, match=cause):
        parse_puzzles(text)


def test_xml_gives_attributes_children_and_text():
    text = '<a><b x="1">t</b><b>&lt;u</b><c/></a>'
    assert list(read_xml(stream(text), "f")) == [{"b": [{"x": "1", "b": "t"}, "<u"], "c": ""}]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{LAUGHS}<a>&e12;</a>", "defines an entity"),
        ("<a>" * 100_000 + "</a>" * 100_000, "limit of 32 levels"),
        ("<a>" + " " * 10_000_000, "limit of 10,000,000"),
        ("<a>\n<b></a>", "XML file .mismatched tag: line 2"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_xml_is_refused(text, cause):
    with pytest.raises(UserError, match=cause):
        list(read_xml(stream(text), "f"))


def workbook_with(change):
    book, saved, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.active.append([7, "=A1", 2.5, 1234341221434321])
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED) as new:
        for member in old.namelist():
            text = old.read(member).decode()
            new.writestr(member, change(text) if member.endswith("sheet1.xml") else text)
    return changed


def test_a_sheet_gives_the_results_of_formulas_and_no_more_digits_than_it_kept():
    def computed(xml):
        return xml.replace("<v />", "<v>7</v>").replace("<v/>", "<v>7</v>")

    for change, shown in ((computed, "7"), (str, "=A1")):
        lines = read_sheets(workbook_with(change), "f")["Sheet"]
        assert list(lines) == [(1, f"7,{shown},2.5,1.23E+15")]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda xml: xml + " " * 11_000_000, "would unpack to 11,0.*limit"),
        (lambda xml: LAUGHS + xml.replace("<v>7", "<v>&e12;"), "EntitiesForbidden"),
        (lambda xml: xml[:-40], "not a whole .xlsx"),
    ],
)
def test_a_spreadsheet_that_is_a_bomb_or_damaged_is_refused(change, cause):
    with pytest.raises(UserError, match=cause):
        list(read_sheets(workbook_with(change), "f")["Sheet"])


def test_arrays_that_are_a_bomb_or_hold_objects_are_refused(tmp_path):
    np.savez_compressed(tmp_path / "bomb.npz", np.zeros(100_000_001, np.uint8))
    np.savez(tmp_path / "objects.npz", np.array([{}]))
    np.save(tmp_path / "objects.npy", np.array([{}]))
    with (tmp_path / "claim.npy").open("wb") as file:
        header = {"descr": "<i8", "fortran_order": False, "shape": (10**13, 81)}
        np.lib.format.write_array_header_1_0(file, header)
    for load, name, cause in (
        (load_npz, "bomb.npz", "would unpack to 100,000,.*limit"),
        (load_npz, "objects.npz", "could run code"),
        (load_npy, "objects.npy", "could run code"),
        (load_npy, "claim.npy", "not a whole NumPy array"),
    ):
        with pytest.raises(UserError, match=cause):
            load(tmp_path / name, name)


def test_parquet_gives_numbered_rows_within_its_limits(tmp_path):
    def rows(values):
        pq.write_table(pa.table({"a": values}), tmp_path / "p", compression="zstd")
        return list(read_parquet(tmp_path / "p", "p"))

    assert rows([[n] for n in range(100)])[99] == (100, {"a": [99]})
    with pytest.raises(UserError, match="limit of 32 levels"):
        rows([json.loads("[" * 40 + "1" + "]" * 40)])
    with pytest.raises(UserError, match="limit of 10,000,000"):
        rows(["x" * 200_000] * 64)
    with pytest.raises(UserError, match="would unpack to"):
        rows(["x" * 100_000_001])


def test_parquet_is_judged_by_what_its_rows_unpack_to(tmp_path):
    def saved(values, length):
        column = pa.ListArray.from_arrays(np.arange(0, len(values) + 1, length), values)
        pq.write_table(pa.table({"a": column}), tmp_path / "p", store_schema=False)
        return read_parquet(tmp_path / "p", "p")

    boards = saved(np.zeros(128 * 128 * 100, np.int64), 128 * 128)
    assert [len(row["a"]) for _, row in boards] == [128 * 128] * 100
    repeated = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * 30_000])
    for values in (np.zeros(2_000_000, np.int8), repeated):
        with pytest.raises(UserError, match="limit of 10,000,000 bytes"):
            next(saved(values, len(values)))


@pytest.mark.parametrize("cells", [["A1", "A1000000"], [f"XFD{row}" for row in range(1, 500)]])
def test_a_sheet_counts_the_empty_cells_that_it_spans(cells):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for cell in cells:
        book.active[cell] = 1
    book.save(saved)
    with pytest.raises(UserError, match="spans more than its limit of 1,000,000 cells"):
        list(read_sheets(saved, "f")["Sheet"])


def test_a_missing_extra_is_named(monkeypatch):
    for module in ("pyarrow.parquet", "openpyxl"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(UserError, match=r"pip install 'cmm-dist\[parquet\]'"):
        list(read_parquet(io.BytesIO(), "f"))
    with pytest.raises(UserError, match=r"pip install 'cmm-dist\[xlsx\]'"):
        read_sheets(io.BytesIO(), "f")
