import csv
import json
import shutil
from pathlib import Path

import pytest

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.tools.sweep.expand import expand
from tests.evaluation.stand_ins import make_puzzles, write_csv
from tests.handmade import row, write_run


def test_the_table_has_the_mean_and_deviation_of_finished_runs_alone(sweep_file, capsys):
    path = sweep_file("seeds: [0, 1, 2, 3]\nvariants: {a|b: , later: {optim.lr: 1}}")
    first = [job for job in expand(path).jobs if job.member.variant == "a|b"]
    for job, exact, seconds in zip(first, (0.1, 0.2, 0.6), (10, 20, 30), strict=False):
        write_run(job.config, [row(3, exact=0.99), row(6, exact, seconds)])
    write_run(first[3].config, [row(3, exact=1.0)], status="stopped")

    assert main(["sweep", str(path), "--no-train"]) == 0
    out, err = capsys.readouterr()
    heading, _, ours, later = ([c.strip() for c in s.split(" | ")] for s in out.splitlines()[:4])
    assert ours[:3] == ["| a\\|b", "3/4", "30.0 ± 26.5"]  # the root of (4 + 1 + 9) / 2, in tens
    assert (heading[-1], ours[-1]) == ("training s |", "20.0 ± 10.0 |")
    assert later[1:3] == ["0/4", "-"]
    assert "seed-3 is left out: stopped" in err

    assert main(["sweep", str(path), "--no-train", "--json"]) == 0
    figure = json.loads(capsys.readouterr().out)["variants"][0]["figures"]["eval/exact"]
    assert figure == pytest.approx({"mean": 0.3, "std": 0.07**0.5, "min": 0.1, "max": 0.6, "n": 3})


def test_the_score_is_cmm_evals_and_is_kept_until_it_is_stale(sweep_file, tiny_shards, capsys):
    def scored(limit):
        path = sweep_file(f"score: {{limit: {limit}, segments: 2, hold: 1, solved_states: 2}}")
        assert main(["sweep", str(path), "--json"]) == 0
        out, err = capsys.readouterr()
        return json.loads(out)["variants"][0]["runs"][0]["figures"], "scoring" in err

    run = write_run(expand(sweep_file("")).jobs[0].config, [row(6)], model=True)
    figures, computed = scored(9)
    flags = ["--split=validation", "--limit=9", "--segments=2", "--dynamics", "--json"]
    assert main(["eval", str(run.path), str(tiny_shards), *flags]) == 0
    theirs = json.loads(capsys.readouterr().out)
    options = {"split": "validation", "limit": 9, "segments": 2}
    assert computed and figures["validation/puzzles"] == 9
    assert figures["validation/cell"] == cmm_dist.evaluate(run.path, tiny_shards, **options)["cell"]
    for name in ("residual", "movement", "singular_value"):
        assert figures[f"dynamics/{name}"] == pytest.approx(theirs["dynamics"][-1][name])
    assert "validation/lost_held" in figures
    assert scored(9) == (figures, False)
    assert scored(5)[0]["validation/puzzles"] == 5


@pytest.fixture
def sweep(sweep_file, capsys):
    def printed(lines, *flags, status=0, **changes):
        capsys.readouterr()
        assert main(["sweep", str(sweep_file(lines, **changes)), *flags]) == status
        return capsys.readouterr()[bool(status)]

    return printed


def figures_in(printed):
    return [variant["runs"][0]["figures"] for variant in json.loads(printed)["variants"]]


def test_test_puzzles_are_scored_only_on_request_and_are_named(sweep, sweep_file, tiny_shards):
    run = write_run(expand(sweep_file("")).jobs[0].config, [row(6)], model=True)
    usual, asked = (
        f"score: {{{split}segments: 2, dynamics: 0}}" for split in ("", "split: test, ")
    )

    assert "test" not in sweep(usual) and not (run.path / "score.json").exists()
    assert "test exact %" in sweep(asked) and "30 test puzzles" in " ".join(sweep(asked).split())

    for lines, split in ((usual, "validation"), (asked, "test")):
        expected = cmm_dist.evaluate(run.path, tiny_shards, split=split, segments=2)["cell"]
        assert figures_in(sweep(lines, "--json"))[0][f"{split}/cell"] == expected


def test_without_a_validation_split_nothing_is_ranked_by_test_puzzles(sweep, sweep_file, tmp_path):
    shards = cmm_dist.build_shards(tmp_path / "s", generate=True, size=4, count=8, validation=0)
    data = {"data.path": str(shards)}
    write_run(expand(sweep_file("", **data)).jobs[0].config, [row(6, exact=0.875)])

    assert "needs validation puzzles" in sweep("score: true", status=2, **data)
    assert "87.5" not in sweep("", **data) and "no validation split" in sweep("", **data)


def test_each_model_is_scored_after_its_own_number_of_segments(sweep, sweep_file, tiny_shards):
    lines = "variants: {a: {solve.segments: 1}, b: {solve.segments: 3}}\nscore: {dynamics: 0}"
    runs = [write_run(job.config, [row(6)], model=True) for job in expand(sweep_file(lines)).jobs]

    found = figures_in(sweep(lines, "--json"))

    assert [figures["validation/segments"] for figures in found] == [1, 3]
    for run, figures in zip(runs, found, strict=True):
        expected = cmm_dist.evaluate(run.path, tiny_shards, split="validation")["cell"]
        assert figures["validation/cell"] == expected
    assert "validation segments" in sweep(lines)


def test_a_sweep_whose_evaluation_settings_changed_scores_again(sweep, tiny_shards, tmp_path):
    lines, changes = "score: {dynamics: 0}", {"train.max_steps": 1, "solve.segments": 1}
    (before,) = figures_in(sweep(lines, "--json", **changes))
    changes |= {"eval.limit": 7, "eval.segments": 3, "solve.segments": 3}

    assert sweep(lines, "--dry-run", **changes).startswith("to evaluate")
    (after,) = figures_in(sweep(lines, "--json", "--no-train", **changes))

    options = {"split": "validation", "precision": "fp32", "limit": 7}
    expected = cmm_dist.evaluate(tmp_path / "out/base/seed-0", tiny_shards, **options)["cell"]
    assert (before["eval/puzzles"], after["eval/puzzles"], after["eval/cell"]) == (11, 7, expected)
    assert (before["validation/segments"], after["validation/segments"]) == (1, 3)
    assert after["steps"] == 1 and sweep(lines, "--dry-run", **changes).startswith("finished")
    other = changes | {"engine.precision": "bf16"}
    assert "was trained with engine.precision=fp32" in sweep(lines, status=2, **other)
    longer = sweep(lines, "--json", "--no-train", **changes | {"train.max_steps": 2})
    assert figures_in(longer) == [{}]


def test_a_score_on_shards_that_overlap_says_so(sweep, sweep_file, tmp_path, capsys):
    puzzles = write_csv(tmp_path / "puzzles.csv", make_puzzles(5))
    flags = {"train": puzzles, "test": puzzles, "keep_overlap": True, "validation": 0}
    data = {"data.path": str(cmm_dist.build_shards(tmp_path / "shards", **flags))}
    write_run(expand(sweep_file("", **data)).jobs[0].config, [row(6)], model=True)
    lines = "score: {split: test, segments: 1, dynamics: 0}"
    note = "5 of the test puzzles are also in the training split"

    table = " ".join(sweep(lines, **data).split())

    assert "| base (overlap) |" in table and note in table
    (variant,) = json.loads(sweep(lines, "--json", **data))["variants"]
    assert variant["runs"][0]["overlap"] == {"test": 5}
    assert main(["report", str(tmp_path / "out"), "--puzzles=0"]) == 0
    assert (tmp_path / "out/report.html").read_text().count(note) == 2  # the table and the curves


def test_a_released_sweeps_scores_are_called_test_scores(tmp_path, capsys):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures/v1-third/sweep", tmp_path / "s")

    assert main(["table", str(folder), "--columns=cell"]) == 0

    table = " ".join(capsys.readouterr().out.split())
    assert "| eval cell % | test cell % |" in table and "| 27.1 |" in table
    assert "on 2 validation puzzles. test: 3 test puzzles, one try of 2 segments" in table


def test_a_released_sweeps_residual_goes_by_todays_name_for_that_quantity(tmp_path, capsys):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures/v1-third/sweep", tmp_path / "s")
    file, followed = folder / "plain/seed-0/score.json", {"puzzles": 3, "residual": 0.125}
    file.write_text(json.dumps(json.loads(file.read_text()) | {"dynamics": [followed]}))

    assert main(["table", str(folder), "--columns=all", "--format=csv"]) == 0

    plain = next(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert plain["dynamics/equilibrium mean"] == "0.125" and "dynamics/residual mean" not in plain


def test_the_report_draws_a_sweep_and_names_stay_text(sweep_file, tmp_path):
    path = sweep_file("seeds: [0, 1]\nvariants: {_a $\\x$ <i>: , b: {optim.lr: 1}}")
    for job, exact in zip(expand(path).jobs, (0.2, 0.5, 0.4), strict=False):
        write_run(job.config, [row(6, exact)])
    assert main(["sweep", str(path), "--no-train"]) == 0
    assert main(["report", str(tmp_path / "out")]) == 0
    page = (tmp_path / "out/report.html").read_text()
    assert "_a $\\x$ &lt;i&gt;</text>" in page and "<i>" not in page
    assert "30.0 <small>± 14.1</small>" in page
    assert "1 of 4 runs, which have not started" in page


def test_the_table_fits_100_characters_and_is_cmm_tables(sweep_file, tmp_path, capsys):
    long = "a name that is far too long to stand beside any figure, even in a wide terminal"
    path = sweep_file(f"seeds: [0, 1]\nvariants: {{{long!r}: , {'b' * 48}: {{optim.lr: 1}}}}")
    for job, exact in zip(expand(path).jobs, (0.2, 0.5, 0.4, 0.9), strict=True):
        write_run(job.config, [row(6, exact, 1e5 * exact) | {"eval/valid": 1 - exact}])

    assert main(["sweep", str(path), "--no-train"]) == 0
    printed = capsys.readouterr().out
    assert main(["table", str(tmp_path / "out")]) == 0

    assert capsys.readouterr().out == printed and max(map(len, printed.splitlines())) <= 100
    assert "30.0 ± 14.1" in printed and f"(1) {long}" in printed
