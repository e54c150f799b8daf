"""No row is dropped or altered in silence, and a file that has two readings gets a question."""

import json

import numpy as np
import pytest

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.errors import UserError
from tests.data.samples import read, sample, texts, warnings_logged
from tests.data.test_pairs_files import records_in
from tests.data.test_structured import json_lines, parquet, saved, write, xlsx
from tests.tasks.test_pairs import stored


@pytest.fixture
def file(tmp_path):
    return tmp_path / "p"


def pairs_in(path, content, **hints):
    return [tuple(record.values()) for record in records_in(write(path, content), hints=hints)]


def chat(*turns):
    return {"messages": [{"role": role, "content": text} for role, text in turns]}


TASKS = [("twice", "la", "la la"), ("once", "la", "la"), ("6*7", "", "42")]
ALPACA = [dict(zip(("instruction", "input", "output"), row, strict=True)) for row in TASKS]
JOINED = [("twice la", "la la"), ("once la", "la"), ("6*7", "42")]


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(ALPACA, indent=1),
        parquet(ALPACA),
        "instruction,input,output\n" + "".join(",".join(row) + "\n" for row in TASKS),
        json_lines(chat(("user", text), ("assistant", output)) for text, output in JOINED),
        json_lines({"context": text, "completion": f" {output}"} for text, output in JOINED),
    ],
    ids=["Alpaca", "Alpaca in Parquet", "Alpaca in CSV", "chat", "context"],
)
def test_the_standard_forms_give_their_whole_input(file, content):
    assert pairs_in(file, content) == JOINED


def test_a_chat_with_several_turns_keeps_them_all(file):
    turns = ("system", "be loud"), ("user", "hi"), ("assistant", "HI"), ("user", "bye")
    content = json.dumps(chat(*turns, ("assistant", "BYE")))
    assert pairs_in(file, content) == [("be loud hi HI bye", "BYE")]


def test_a_src_file_takes_its_outputs_from_the_tgt_file_beside_it(tmp_path):
    targets = write(tmp_path / "train.tgt", "M21 Z40\nZ40\n")
    found = pairs_in(tmp_path / "train.src", "swap Z40 M21\nhold Z40\n")
    assert found == [("swap Z40 M21", "M21 Z40"), ("hold Z40", "Z40")]
    assert read(tmp_path, split="train", task="pairs").task.between == " "
    write(targets, "M21 Z40\n")
    with pytest.raises(UserError, match="differ in length: only one has line 2"):
        read(tmp_path / "train.src", task="pairs")


def test_words_that_end_in_digits_are_words(file):
    task = read(write(file, "swap Z40 M21\tM21 Z40\nhold Q77\tQ77\n"), task="pairs").task
    assert task.values == ("M21", "Q77", "Z40", "hold", "swap")


TABLE = [["id", "verb", "noun", "plan"], ["1", "cut", "hay", "CUT hay"], ["2", "dry", "hay", "DRY"]]
KEYED = [dict(zip(TABLE[0], row, strict=True)) for row in TABLE[1:]]
WIDE = {
    "csv": "".join(",".join(row) + "\n" for row in TABLE),
    "xlsx": xlsx(TABLE),
    "json lines": json_lines([KEYED[0], dict(reversed(KEYED[1].items()))]),
    "wrapped": json.dumps({"data": KEYED}),
    "columns": json.dumps({name: column for name, *column in zip(*TABLE, strict=True)}),
    "parquet": parquet(KEYED),
    "npz": saved(np.savez, **{name: column for name, *column in zip(*TABLE, strict=True)}),
}
PLANS = [("cut hay", "CUT hay"), ("dry hay", "DRY")]


@pytest.mark.parametrize("form", WIDE)
def test_columns_are_chosen_by_name_or_by_number_in_every_form(file, form):
    with pytest.raises(UserError, match=r"1 'id', 2 'verb', 3 'noun', 4 'plan'.*--input-column"):
        pairs_in(file, WIDE[form])
    assert pairs_in(file, WIDE[form], input_column=["verb", "Noun"], output_column="plan") == PLANS
    header = {"header": True} if form in ("csv", "xlsx") else {}
    assert pairs_in(file, WIDE[form], input_column=[2, 3], output_column=4, **header) == PLANS
    with pytest.raises(UserError, match=r"2 'verb'.*--input-column"):
        pairs_in(file, WIDE[form], input_column="verbs", output_column="plan")


@pytest.mark.parametrize("form", ["tabs", "lists"])
def test_cmm_shards_takes_numbered_columns_where_there_is_no_header(tmp_path, file, capsys, form):
    rows = [row[1:] for row in TABLE[1:]]
    write(file, json_lines(rows) if form == "lists" else "".join("\t".join(r) + "\n" for r in rows))
    words = ["shards", "--task=pairs", f"--train={file}", f"--out={tmp_path / 's'}"]
    assert main(words) == 2 and "--input-column" in capsys.readouterr().err
    assert main([*words, "--input-column=1", "--input-column=2", "--output-column=3"]) == 0
    assert stored(tmp_path / "s") == PLANS


def test_boards_are_taken_from_the_columns_that_are_given(tmp_path, file, capsys):
    for puzzles in (sample("sudoku", 4), sample("maze", 6)):
        others = texts(sample(puzzles.task.name, puzzles.task.size, seed=1))[0]
        rows = "".join(",".join(row) + "\n" for row in zip(others, *texts(puzzles), strict=True))
        for header, columns in (
            ("", (2, 3)),
            ("old,new,key\n", (2, 3)),
            ("old,new,key\n", ("new", "key")),
        ):
            hints = dict(zip(("input_column", "output_column"), columns, strict=True))
            assert texts(read(write(file, header + rows), hints=hints)) == texts(puzzles)
        with pytest.raises(UserError, match=r"3 boards on a line.*--input-column"):
            read(file)
    assert main(["inspect", str(file), "--puzzles", "--input-column=new"]) == 0
    assert capsys.readouterr().out.splitlines() == texts(puzzles)[0]


@pytest.mark.parametrize(
    "save", [json_lines, lambda rows: xlsx([[*rows[0]], *([*r.values()] for r in rows)])]
)
def test_equal_inputs_with_different_outputs_stop_the_build_if_a_field_went_unread(tmp_path, save):
    rows = [{"mode": mode, "input": "a b", "output": f"{mode} c"} for mode in ("up", "down")]
    file = write(tmp_path / "p", save(rows))
    with pytest.raises(UserError, match=r"equal inputs and different outputs.*: mode.*--input-col"):
        cmm_dist.build_shards(tmp_path / "s", task="pairs", train=file)
    out = cmm_dist.build_shards(
        tmp_path / "s", task="pairs", train=file, input_column=["mode", "input"]
    )
    assert stored(out) == [("up a b", "up c"), ("down a b", "down c")]


def test_rows_that_start_with_a_hash_are_pairs_if_other_rows_hold_hashes(file):
    pairs = [("# x x", "x x #"), ("x # x", "x # x"), ("# # x", "x # #")]
    assert pairs_in(file, "input,output\n" + "".join(f"{a},{b}\n" for a, b in pairs)) == pairs


def test_a_first_pair_of_single_words_is_kept_and_mentioned(file):
    with warnings_logged() as warnings:
        found = pairs_in(file, "sun,Sonne\nold tree,alter Baum\n")
    assert found == [("sun", "Sonne"), ("old tree", "alter Baum")]
    assert warnings == [f"{file}, line 1: this is read as a pair; --option header=true skips it"]


SUMS = "1+1,2\n2+5,7\n9+3,12\n4+4,8\n"
READ = [("1+1", "2"), ("2+5", "7"), ("9+3", "12"), ("4+4", "8")]


@pytest.mark.parametrize(
    ("content", "question", "readings"),
    [
        ("n,name\n1,one\n", "header", {True: [("1", "one")], False: [("n", "name"), ("1", "one")]}),
        (
            "a,b\nx,y\nc,d\n",
            "header",
            {True: [("c", "d")], False: [*zip("axc", "byd", strict=True)]},
        ),
        ("# 4,5\n" + SUMS, "comments", {True: READ, False: [("# 4", "5"), *READ]}),
        ("1,5;2\n", "separator", {";": [("1,5", "2")], ",": [("1", "5;2")]}),
        (SUMS + "3+3,6.0", "numbers", {"text": [*READ, ("3+3", "6.0")]}),
    ],
    ids=range(5),
)
def test_a_file_with_two_readings_names_the_option_that_decides(file, content, question, readings):
    with pytest.raises(UserError, match=f"--option {question}="):
        pairs_in(file, content)
    for answer, pairs in readings.items():
        assert pairs_in(file, content, **{question: answer}) == pairs


@pytest.mark.parametrize("number", ["18.0", "2,310", "2.310", "2'310", "inf", "about 9"])
def test_a_formatted_number_among_whole_numbers_is_a_bad_row(file, number):
    with pytest.raises(UserError, match=f"line 6: the output is {number}, in a column"):
        pairs_in(file, f'input,output\n{SUMS}5+5,"{number}"\n')


def test_a_column_of_floats_is_not_learned_with_its_decimal_points(file):
    with pytest.raises(UserError, match=r"line 2: the output is 2\.0"):
        pairs_in(file, "input,output\n1+1,2.0\n2+2,4.0\n")


def test_two_columns_with_an_inputs_name_are_not_guessed_between(file):
    with pytest.raises(UserError, match=r"could be context or question.*--input-column"):
        pairs_in(file, json_lines([{"context": "a b", "question": "b", "answer": "a"}]))


@pytest.mark.parametrize(
    "pairs",
    [
        [("{}()", "yes"), ("[{(", "no")],
        [("<s> <b>", "b s"), ("<b> <s>", "s b")],
        [(",", ";"), ("a", "b;")],
        [('"so', "x"), ('it"', "y")],
        [("\uff11\uff12", "12"), ("3", "\uff13")],
    ],
    ids=["braces", "tags", "delimiters", "quotes", "wide digits"],
)
def test_text_between_tabs_is_kept_as_it_is(file, pairs):
    assert pairs_in(file, "".join(f"{a}\t{b}\n" for a, b in pairs)) == pairs


def test_a_code_page_is_refused_in_json_too(file):
    with pytest.raises(UserError, match="line 1: a byte is not UTF-8"):
        pairs_in(file, '{"input": "für", "output": "rüf"}'.encode("cp1252"))
