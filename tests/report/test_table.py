"""`cmm table`: runs by their seeds, models puzzle by puzzle, and names that stay text."""

import csv
import html
import io
import re
import shutil
import subprocess

import pytest
from markdown_it import MarkdownIt

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.evaluation.rows import write_rows
from cmm_dist.tools.table.paired import sign_test
from cmm_dist.utils import tabular
from tests.handmade import row, tiny_config, write_run

NAMES = ["=1+1", "a_b 5% R&D x|y", "_i_ *b* `c` [l](u) <b> &amp; ~~s~~ \\|", "[1] #{$^~} a--b", "*"]


@pytest.fixture
def table(capsys):
    def printed(*arguments, status=0):
        capsys.readouterr()
        assert main(["table", *map(str, arguments)]) == status
        return capsys.readouterr()[bool(status)]

    return printed


def cells(markdown):
    """As a reader sees them. Any markup would show as a tag."""
    page = MarkdownIt("gfm-like", {"linkify": False}).render(markdown)
    rows = [re.findall("<t[hd][^>]*>(.*?)</t[hd]>", line) for line in page.split("<tr>")[1:]]
    assert not any("<" in cell for row in rows for cell in row)
    return [list(map(html.unescape, row)) for row in rows]


@pytest.fixture
def runs(tiny_shards, tmp_path):
    def write(name, exact, *overrides):
        config = tiny_config(tiny_shards, tmp_path / "run", *overrides)
        return write_run(config, [row(6, exact)]).path.rename(tmp_path / name)

    return write


def test_runs_that_differ_in_their_seed_alone_share_a_row(table, runs):
    seeds = [runs(f"s{n}", exact, f"run.seed={n}") for n, exact in enumerate((0.1, 0.2, 0.6))]
    paths = [
        *seeds,
        runs("fast", 0.5, "optim.lr=1", "run.seed=7"),
        runs("again", 0.4, "run.seed=0"),
    ]

    assert cells(table(*paths, "--columns", "exact,steps")) == [
        ["variant", "runs", "eval exact %", "steps"],
        ["s*", "3/3", "30.0 ± 26.5", "6"],
        ["fast", "1/1", "50.0", "6"],
        ["again", "1/1", "40.0", "6"],
    ]
    first = next(csv.DictReader(io.StringIO(table(*paths, "--format", "csv"))))
    found = [float(first[f"eval/exact {part}"]) for part in ("mean", "std", "n")]
    assert found == pytest.approx([0.3, 0.07**0.5, 3])
    assert "no column exakt; they have eval/exact" in table(*paths, "--columns=exakt", status=2)


def test_names_stay_text_in_every_format(table, runs):
    paths = [runs(name, 0.5, f"optim.lr={n + 1}") for n, name in enumerate(NAMES)]

    assert [line[0] for line in cells(table(*paths))[1:]] == NAMES
    lines = list(csv.reader(io.StringIO(table(*paths, "--format=csv"))))
    assert [line[0] for line in lines[1:]] == ["'=1+1", *NAMES[1:]]
    latex = table(*paths, "--format=latex")
    assert r"a\_b 5\% R\&D x\textbar{}y " in latex and "\n {[}1] \\#\\{\\$" in latex


@pytest.mark.slow
def test_latex_compiles_the_table(tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    body = tabular.latex([["name", "cosine² %"], *([name, "1.0 ± 0.1"] for name in NAMES)])
    source = f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}"
    (tmp_path / "paper.tex").write_text(source)

    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True)

    assert "Missing character" not in (tmp_path / "paper.log").read_text()


def test_any_logged_metric_is_a_column_with_the_same_digits_in_every_row(
    table, tiny_shards, tmp_path
):
    losses = {"a0": 12.0, "a1": 36.0, "b0": 0.5, "b1": 0.52, "c0": 3.25}
    for name, loss in losses.items():
        own = [f"run.seed={name[1]}", f"optim.lr={ord(name[0])}"]
        rows = [{"step": 1, "loss/lm": 99.0, "train/exact": 0.25}, row(6) | {"loss/lm": loss}]
        write_run(tiny_config(tiny_shards, tmp_path / name, *own), rows)
    words = [*(tmp_path / name for name in losses), "--columns", "loss/lm,train/exact"]

    # Two values that are d apart have a deviation of d / sqrt(2).
    assert [line[2] for line in cells(table(*words))] == [
        *("loss/lm", "24.000 ± 16.971", "0.510 ± 0.014", "3.250")
    ]
    assert cells(table(*words))[3][3] == "0.250"  # the last one that was logged
    latex = [
        line.split("&")[2].strip() for line in table(*words, "--format=latex").split("\n")[-5:-3]
    ]
    assert latex == [r"0.510 $\pm$ \phantom{1}0.014", r"3.250\phantom{ $\pm$ 16.971}"]


def test_a_run_that_was_evaluated_on_test_puzzles_says_so_in_every_format(table, tmp_path):
    shards = cmm_dist.build_shards(tmp_path / "s", generate=True, size=4, count=8, validation=0)
    run = write_run(tiny_config(shards, tmp_path / "run"), [row(6)]).path

    assert cells(table(run))[0][2] == "eval (test) exact %" and "11 test puzzles" in table(run)
    assert "eval (test) exact \\%" in table(run, "--format=latex")
    assert next(csv.DictReader(io.StringIO(table(run, "--format=csv"))))["eval split"] == "test"


def rows_file(path, exact, first=0):
    write_rows(path, {"key": [f"={first + n}" for n in range(len(exact))], "exact": exact})
    return path


def test_two_models_are_compared_puzzle_by_puzzle(table, tmp_path):
    old = rows_file(tmp_path / "old.csv", [1] * 8 + [0] * 12)
    new = rows_file(tmp_path / "new.jsonl", [0] + [1] * 16 + [0] * 3)

    # Of 2^10 ways, 11 are as lopsided as 9 to 1 on each side.
    # The interval is (8 ± 1.96 sqrt(11 - 64 / 22)) / 22.
    assert cells(table(old, new))[1:] == [
        ["old", "exact", "40.0", "", "", "", ""],
        ["new", "exact", "80.0", "+40.0 (+11.0 to +61.7)", "9", "1", "0.0215"],
    ]
    last = list(csv.DictReader(io.StringIO(table(old, new, "--format=csv"))))[-1]
    assert (float(last["mean"]), float(last["p"])) == pytest.approx((0.8, 22 / 1024))


def test_the_sign_test_holds_for_no_differences_and_for_very_many():
    assert sign_test(0, 0) == sign_test(7, 7) == 1
    assert sign_test(50_310, 49_690) == pytest.approx(0.05, abs=0.001)  # 1.96 deviations


@pytest.mark.parametrize(("exact", "first", "row"), [([1, 0], 0, 3), ([1, 0, 1], 1, 1)])
def test_rows_of_other_puzzles_are_not_paired(table, tmp_path, exact, first, row):
    files = rows_file(tmp_path / "a.csv", [1, 0, 1]), rows_file(tmp_path / "b.csv", exact, first)

    assert f"not of the same puzzles, from row {row} on" in table(*files, status=2)
