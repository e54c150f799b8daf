"""The docs' tables give what the commands wrote into results/."""

import json
from pathlib import Path
from statistics import fmean, stdev

import pytest

ROOT = Path(__file__).parents[1]


def result(name):
    return json.loads((ROOT / "results" / f"{name}.json").read_text())


def page(path):
    return (ROOT / path).read_text()


@pytest.mark.parametrize("name", ["sudoku-cmm", "sudoku-cmm-restarts"])
def test_the_card_of_sudoku_cmm(name):
    report, card, calls = result(name), page("cmm_dist/shipped/sudoku-cmm/README.md"), 64

    for score in report["scores"].values():
        low, high = (100 * end for end in score["intervals"]["exact"])
        row = f"{report['puzzles']:,} | {100 * score['exact']:.1f} ({low:.1f} to {high:.1f})"
        assert f"| {row} | {calls * score['mean_segments']:,.0f} |" in card
    assert f"{report['exact']:.1%}" in page("README.md")


def test_the_dynamics_of_sudoku_cmm():
    found = result("sudoku-cmm-residuals")
    card = " ".join(page("cmm_dist/shipped/sudoku-cmm/README.md").split())

    assert f"{found['separation']:.0%} of the pairs" in card
    assert f"{found['radius']:.2f}, and is below 1 for {found['stable']:.0%}" in card


@pytest.mark.parametrize("side", ["TRM", "CMM"])
def test_the_comparison_with_trm(side):
    runs = [run for run in result("against-trm") if run["variant"] == side]
    keys = ("exact", "noisy", "lost", "residual", "head")
    columns = [[100 * run[key] for run in runs] for key in keys]
    cells = [f"{fmean(column):.1f} ± {stdev(column):.1f}" for column in columns]

    assert f"| {side} | {runs[0]['steps']:,} | {' | '.join(cells)} |" in page("docs/results.md")
    assert f"{side} {cells[0]}%" in page("README.md")


def test_the_presets_scaled_down():
    for name, run in result("presets").items():
        row = f"| `{name}` | {run['steps']:,} | {run['solved']:.1%} | {run['halting']:.1%} |"
        assert row in page("docs/results.md")


def test_the_small_arc_tasks():
    report = result("arc-laptop")

    row = f"| {report['tasks']} | {report['pass@1']:.1%} | {report['pass@2']:.1%} |"
    assert row in page("docs/arc.md")


def test_the_speed_of_a_step():
    ratios = [row for row in result("bench-trm-128")["rows"] if row["unit"] == "x"]

    for row in ratios:
        spread = f"{min(row['samples']):.2f} to {max(row['samples']):.2f}"
        assert f"| {row['median']:.2f}x | {spread} |" in page("docs/speed.md")
    assert f"{ratios[-1]['median']:.2f}x" in page("README.md")


def test_the_speed_of_a_step_on_mazes():
    (row,) = (row for row in result("bench-trm-maze")["rows"] if "rival" in row["work"])

    spread = f"{min(row['samples']):.2f} to {max(row['samples']):.2f}"
    assert f"| {row['median']:.2f}x | {spread} |" in page("docs/speed.md")


def test_the_time_to_accuracy():
    laptop, cells, *peers = sides = result("time-to-accuracy")
    firsts = laptop["points"][0], cells["points"][0]

    assert f"{laptop['points'][-1]['exact']:.1%}" in page("README.md")
    for side in sides:
        assert f"{side['points'][0]['exact']:.1%}" in page("README.md")
        for point in side["points"]:
            figures = (
                f"{point['parameters']:,} | {point['minutes']:.1f} | {100 * point['exact']:.1f}"
            )
            ratios = (f" {point['minutes'] / first['minutes']:.0f}x" for first in firsts)
            ratio = ",".join(ratios) * (side in peers)
            assert f"| {side['label']} | {figures} |{ratio} |" in page("docs/speed.md")
    best_peer = max(point["exact"] for peer in peers for point in peer["points"])
    assert all(first["exact"] > best_peer for first in firsts)


def test_the_objectives_on_small_boards():
    text = " ".join(page("docs/results.md").split())
    for side in result("sudoku6-short")["variants"]:
        mean = {key.removeprefix("test/"): f["mean"] for key, f in side["figures"].items()}
        solved = f"{100 * mean['exact']:.1f} ± {100 * side['figures']['test/exact']['std']:.1f}"
        shares = " | ".join(f"{100 * mean[key]:.1f}" for key in ("halting", "lost", "lost_held"))
        row = f"| {mean['steps']:.0f} | {solved} | {shares} | {mean['worst_singular_value']:.2f} |"

        assert row in text
    trm, cmm = (side["runs"][0]["figures"] for side in result("sudoku6-scarce")["variants"])
    assert f"{cmm['test/exact']:.1%} to TRM's {trm['test/exact']:.1%}" in text
    assert f"{cmm['test/lost']:.1%} of its answers to TRM's {trm['test/lost']:.1%}" in text
