import json

import pytest

from cmm_dist.cli import main
from cmm_dist.tools.sweep.expand import expand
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
        path = sweep_file(f"score: {{limit: {limit}, segments: 2}}")
        assert main(["sweep", str(path), "--json"]) == 0
        out, err = capsys.readouterr()
        return json.loads(out)["variants"][0]["runs"][0]["figures"], "scoring" in err

    run = write_run(expand(sweep_file("")).jobs[0].config, [row(6)], model=True)
    figures, computed = scored(9)
    flags = ["--limit", "9", "--segments", "2", "--dynamics", "--json"]
    assert main(["eval", str(run.path), str(tiny_shards), *flags]) == 0
    theirs = json.loads(capsys.readouterr().out)
    assert computed and figures["test/puzzles"] == 9
    assert figures["test/cell"] == pytest.approx(theirs["cell"])
    for name in ("residual", "movement", "singular_value"):
        assert figures[f"dynamics/{name}"] == pytest.approx(theirs["dynamics"][-1][name])
    assert scored(9) == (figures, False)
    assert scored(5)[0]["test/puzzles"] == 5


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
