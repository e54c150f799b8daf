import csv
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.shards.tars import read_split
from cmm_dist.tools.report.drawing import Curve, band, line_figure, svg
from cmm_dist.tools.report.probe import Effort, affordable
from tests import runs
from tests.handmade import row, tiny_config, write_run

HOSTILE = '_$\\x$<script>document.title="ran"<img src=x>{{7*7}}&名'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source, self.tags, self.attributes, self.text = path.read_text(), set(), [], ""
        self.feed(self.source)
        self.charts = {value for name, value in self.attributes if name == "data-key"}

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def report(tmp_path):
    def make(*arguments):
        assert main(["report", *map(str, arguments), "--out", str(tmp_path / "page.html")]) == 0
        return Page(tmp_path / "page.html")

    return make


def test_a_real_runs_page_has_every_part_and_loads_nothing(report, tiny_shards, tmp_path):
    runs.train(tiny_shards, tmp_path / "run", ranks=1)
    page = report(tmp_path / "run")
    terms = ("lm", "bce", "rep_x", "rep_z", "equil_x", "equil_z")
    assert page.charts >= {
        *(f"{kind}/{term}" for kind in ("loss", "weight") for term in terms),
        *("eval/exact", "eval/cell", "loss_scale", "perf/sample_segments_per_s"),
        *("train/mean_segments", "residual", "residuals", "singular_value"),
    }
    assert "of 30 validation puzzles solved" in page.text and "Left out" not in page.text
    links = [value for name, value in page.attributes if name.endswith(("href", "src"))]
    assert links and all(link.startswith(("#", "data:")) for link in links)
    assert not re.search(r"url\((?!#)|@import", page.source)


def test_boards_are_called_solved_only_when_they_are(report, tiny_shards, tmp_path, monkeypatch):
    puzzles = Puzzles.join(list(read_split(tiny_shards, "test", 3)))
    answers = puzzles.labels.copy()
    answers[1, :2] = answers[1, 1::-1].copy()
    monkeypatch.setattr(
        "cmm_dist.evaluation.evaluate.Evaluation.sample", lambda _: (puzzles, answers)
    )
    run = write_run(tiny_config(tiny_shards, tmp_path / "run"), [row(1)], model=True)
    page = report(run.path, "--puzzles", 3)
    captions = re.findall(r'<figcaption class="\w+">(.*?)<', page.source)
    assert captions == ["solved", "solved", "failed: 2 wrong"]


def test_several_runs_show_just_the_settings_that_differ_and_names_stay_text(
    report, tiny_shards, tmp_path
):
    one = write_run(tiny_config(tiny_shards, tmp_path / HOSTILE, "wandb.name=<u>"), [row(1)])
    other = write_run(tiny_config(tiny_shards, tmp_path / "b", "optim.lr=0.25"), [row(1), row(2)])
    page = report(one.path, other.path)
    assert HOSTILE in page.text and not page.tags & {"script", "img", "u"}
    differing = page.source.partition('id="differing"')[2].partition("</table>")[0]
    assert re.findall("<tr><td>(.*?)</td>", differing) == ["optim.lr", "wandb.name"]
    chart = page.source.partition('data-key="loss/total"')[2].partition("</figure>")[0]
    colours = set(re.findall(r"background: (#\w+)\"", page.source))
    assert len(colours) == 2 and all(f"stroke: {colour}" in chart for colour in colours)


def test_a_run_in_progress_gets_a_page_that_says_what_is_left_out(report, tiny_shards, tmp_path):
    rows = [row(1), row(2) | {"loss/total": float("nan")}]
    begun = write_run(tiny_config(tiny_shards, tmp_path / "begun"), rows, "running")
    with begun.metrics_file.open("a") as file:
        file.write('{"step": 3, "loss/to')
    empty = write_run(tiny_config(tiny_shards, tmp_path / "empty"), [], "running")
    page = report(begun.path, empty.path)
    assert "loss/total" in page.charts and "residual" not in page.charts
    for note in ("not complete", "no model yet", "empty: the curves"):
        assert note in page.text


def test_moved_shards_are_named_and_can_be_pointed_to(report, tiny_shards, tmp_path):
    shards = shutil.copytree(tiny_shards, tmp_path / "shards")
    run = write_run(tiny_config(shards, tmp_path / "run"), [row(1)], model=True)
    shards.rename(tmp_path / "moved")
    assert f"the shards are not at {shards}" in report(run.path).text
    assert "residual" in report(run.path, "--data", tmp_path / "moved", "--puzzles", 1).charts


def test_each_chart_is_written_as_pdf_with_its_numbers(report, tiny_shards, tmp_path, capsys):
    more = {"eval/valid": 0.5, "eval/eased": 0.7, "eval/halting": 0.4}
    rows = [{"step": 2, "eval/exact": 0.25, "eval/puzzles": 9, "perf/seconds": 3.0} | more]
    rows += [rows[0] | {"step": 5, "eval/exact": 0.5, "perf/seconds": 7.0}]
    earlier = write_run(tiny_config(tiny_shards, tmp_path / "earlier"), [row(4, exact=0.125)])
    small = ["model.l_cycles=1", "model.h_cycles=1", "model.layers=1", "loss.balance.enabled=false"]
    config = tiny_config(tiny_shards, tmp_path / "a", f"run.compare_with={earlier.path}", *small)
    run = write_run(config, rows, model=True).path.rename(tmp_path / "=a")

    page = report(run, "--puzzles=0", "--figures", tmp_path / "figures")

    def numbers(name):
        with (tmp_path / "figures" / f"{name}.csv").open() as file:
            return list(csv.reader(file))

    assert page.charts >= set(more) and "<th>valid</th>" in page.source
    pictures = list((tmp_path / "figures").glob("*.pdf"))
    assert len(pictures) == len(page.charts)
    assert all(p.read_bytes().startswith(b"%PDF") and numbers(p.stem)[1:] for p in pictures)
    assert numbers("eval-exact-by-seconds") == [
        ["run", "seed", "perf/seconds", "eval/exact"],
        ["'=a", "0", "3.0", "0.25"],
        ["'=a", "0", "7.0", "0.5"],
        [f"{earlier.path} (reference)", "", "10.0", "0.125"],
    ]
    assert f"{earlier.path} (reference)" in page.text
    capsys.readouterr()
    assert main(["plan", "--config", str(run / "config.yaml"), "--json"]) == 0
    step = json.loads(capsys.readouterr().out)["flops_per_step"]
    flops = [float(line[2]) for line in numbers("eval-exact-by-flops")[1:]]
    assert flops == pytest.approx([2 * step, 5 * step], rel=0.01)


def test_a_shipped_model_gets_each_puzzles_residuals_by_whether_it_is_solved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = cmm_dist.load("sudoku-lean", precision="fp32")
    questions, labels = model.task.generate(2, np.random.default_rng(1), clues=60)
    questions[1] = questions[1].min()  # an empty board is never solved without noise
    lines = (
        ",".join(map(model.task.to_text, pair)) for pair in zip(questions, labels, strict=True)
    )
    (tmp_path / "two.csv").write_text("question,answer\n" + "\n".join(lines))
    monkeypatch.setattr("cmm_dist.tools.report.charts._DYNAMICS", {})  # they are slow to draw
    monkeypatch.setattr("cmm_dist.tools.report.probe.affordable", lambda *_: Effort(2, 3, 0))

    assert main(["report", "sudoku-lean", "--data=two.csv", "--figures=figures"]) == 0

    page = Page(tmp_path / "report.html")
    assert "1 of 2 puzzles of two.csv solved" in page.text and "model.mixer=lean_grid" in page.text
    assert "right (1)" in page.text and "wrong (1)" in page.text
    with (tmp_path / "figures/residuals-of-sudoku-lean.csv").open() as file:
        last = [line for line in csv.DictReader(file) if line["segment"] == "3"]
    state = model.start(questions)
    for _ in range(3 * model.config.h_cycles):
        state = model.step(state)
    change = (model.step(state).z_h - state.z_h).square().mean((1, 2)).sqrt()
    assert [line["answer"] for line in last] == ["right", "wrong"]
    assert [float(line["residual"]) for line in last] == pytest.approx(change.tolist(), abs=1e-4)


def test_a_model_with_no_data_is_tried_on_generated_puzzles(report, tiny_shards, tmp_path):
    run = write_run(tiny_config(tiny_shards, tmp_path / "run", "solve.segments=2"), [], model=True)

    page = report(run.model, "--puzzles=2")

    assert "of 2 generated puzzles solved in 2 segments" in page.text


def test_a_slip_writes_nothing(tiny_shards, tmp_path, capsys):
    run = write_run(tiny_config(tiny_shards, tmp_path / "run"), [row(1)])
    assert main(["report", str(run.path), "--out", str(run.metrics_file)]) == 2
    assert run.metrics() == [row(1)]
    assert main(["report", str(tmp_path)]) == 2
    assert "neither run.json nor sweep.json" in capsys.readouterr().err


def test_a_band_is_the_mean_and_range_of_the_runs_that_have_come_that_far():
    ahead, behind = np.array([[1, 1.0], [2, 3], [3, 5]]), np.array([[1, 3.0], [2, 1]])
    assert band([ahead, behind]).tolist() == [[1, 2, 1, 3], [2, 2, 1, 3], [3, 5, 5, 5]]


def test_a_long_run_makes_a_small_chart():
    noise = np.stack([np.arange(200_000), np.random.default_rng(0).random(200_000)], 1)
    assert len(svg(line_figure, [Curve("red", [noise])], "step", "log", "", False)) < 30_000


def test_a_large_model_is_tried_on_few_puzzles_unless_more_are_asked_for():
    work = 21 * 2 * 97 * 512  # calls, layers, tokens and width of sudoku_512
    assert affordable(work, 16, None) == (2, 4, 0)
    assert affordable(work, 16, 10) == (10, 16, 4)


@pytest.mark.slow
def test_a_real_browser_shows_a_hostile_name_as_text(report, tiny_shards, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("needs chromium")
    report(write_run(tiny_config(tiny_shards, tmp_path / HOSTILE), [row(1)], model=True).path)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    with (tmp_path / "dom.html").open("w") as dom:
        address = (tmp_path / "page.html").as_uri()
        subprocess.run([browser, *flags, "--dump-dom", address], stdout=dom, check=True)
    shown = Page(tmp_path / "dom.html")
    assert HOSTILE in shown.text and "svg" in shown.tags and not shown.tags & {"script", "img"}
